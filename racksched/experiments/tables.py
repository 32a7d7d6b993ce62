"""Turns rows of results into CSV text or a pandas DataFrame."""

import csv
import io
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from racksched.errors import require_extra

if TYPE_CHECKING:
    import pandas

Row = dict[str, object]
CSV_FORMAT = 1
# In the column `class`, the row of a rack's several classes together.
TOGETHER = "(together)"


def to_csv(rows: Sequence[Mapping[str, object]]) -> str:
    """Write rows under their keys, after a column that holds the format's version."""
    text = io.StringIO()
    headings = list(dict.fromkeys(key for row in rows for key in row))
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["format", *headings])
    for row in rows:
        writer.writerow([CSV_FORMAT, *(_cell(row.get(key)) for key in headings)])
    return text.getvalue()


def _cell(value: object) -> object:
    if not isinstance(value, float):
        return value
    # Four decimals would turn a small figure, such as a chance of loss, into another.
    return round(value, 4) if abs(value) >= 0.01 else float(f"{value:.4g}")


def to_frame(rows: Sequence[Mapping[str, object]]) -> "pandas.DataFrame":
    """Make a DataFrame of rows. Raises `RackSchedError` if pandas is not installed."""
    require_extra("pandas", "notebook")
    import pandas

    return pandas.DataFrame(list(rows))


def flattened(record: Mapping[str, object]) -> Row:
    """Give a column to each end of an interval and each of a policy's counts; drop other nests."""
    row: Row = {}
    for key, value in record.items():
        if "_interval" in key:
            low, high = value if isinstance(value, tuple) else (None, None)
            row[key.replace("_interval", "_low")] = low
            row[key.replace("_interval", "_high")] = high
        elif key == "policy_counts" and isinstance(value, dict):
            row |= {f"count.{name}": count for name, count in value.items()}
        elif not isinstance(value, dict | list | tuple):
            row[key] = value
    return row
