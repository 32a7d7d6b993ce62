"""Reads the service times and weights out of a table's rows.

Rows that sum up others, such as a total, are left out. Most batches of rows are all alike, and are
converted a column at a time. Any other is read row by row, so that an error can name its line.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from operator import itemgetter

from racksched.base.units import unit_us
from racksched.errors import InputError, quoted
from racksched.readers import separators
from racksched.readers.layout import Layout, Weighing
from racksched.readers.numbers import Marks, is_number, split_number, split_span
from racksched.readers.table import Batch, Column, Row, Table, cell_of
from racksched.readers.words import (
    Summary,
    is_surely_summary,
    rank_of,
    summary_of,
    unit_named,
)

_LARGEST = 1e15
_MOST_SUMMARY_ROWS = 100  # in one run; any more must be requests
_SIGNS_OF_A_LABEL = re.compile(r"[^\W\d]|%")
_MAY_BE_A_LABEL = re.compile(r"(?m)^ *(?:[^0-9\n]+|[pqPQ]?[0-9.,_ ]+(?:%|[^\W\d]*)[^0-9\n]*)$")


@dataclass
class Points:
    """Some rows' times and weights, with the line of each."""

    times_us: list[float]
    weights: list[float]  # empty for samples
    lines: Sequence[int]


class RowReader:
    """Goes once through a table. Afterwards its attributes say what the rows held."""

    def __init__(self, table: Table, layout: Layout, marks: tuple[Marks, Marks]) -> None:
        self._table, self._layout = table, layout
        self.time_marks, self.weight_marks = marks
        self.cell_units: set[str] = set()
        self.has_bare_times = False
        self.in_percent = False
        self.stated: dict[Summary, str] = {}
        self.left_out = 0
        self.warnings: dict[str, str] = {}
        self._held: list[tuple[Row, str]] = []  # rows that may be summaries, with their labels
        self._operations: set[str] = set()
        self._read_any = False
        self._ranked = layout.weighing == Weighing.PERCENTILES
        headed = [column.index for column in table.columns if column.heading or column.counts_rows]
        self._width = max(headed) + 1 if layout.times.heading else len(table.columns)
        self._labelled = {
            column.index: test for column in table.columns if (test := self._label_test(column))
        }

    def _label_test(self, column: Column) -> Callable[[str], object] | None:
        """What tells that a cell of this column labels a summary."""
        layout = self._layout
        # Figures that are set beside a table do not make its rows summaries.
        beside = (
            layout.times.heading and not column.heading and column.index and not all(column.cells)
        )
        if column == layout.units or (beside and not column.counts_rows):
            return None
        # Nor do priorities such as p1, or loads such as 45%.
        cells = [cell_of(row, column.index) for _, row in self._table.sample]
        ranks = sum(rank_of(cell) is not None and not cell.isalpha() for cell in cells)
        if column == layout.weights:
            return summary_of
        if 2 * ranks > len(cells):
            return is_surely_summary
        # Nor does a word that most rows share, such as the class "all" in our own traces.
        commonest, count = Counter(cells).most_common(1)[0]
        if summary_of(commonest) and count > 1 and 2 * count > len(cells):
            return lambda cell: cell != commonest and summary_of(cell)
        return summary_of

    def points(self) -> Iterator[Points]:
        """Yield every row, a batch at a time. Raises `InputError` at a bad one."""
        for batch in self._table.batches():
            yield self._quickly(batch) or self._each(self._without_summaries(batch))
        held, self._held = self._held, []
        operations = all(label.lower() in self._operations for _, label in held)
        if operations:
            yield self._each(row for row, _ in held)
        else:
            self._leave_out(held)

    def _quickly(self, batch: Batch) -> Points | None:
        """Takes a batch column by column, if nothing in it needs a closer look."""
        layout, rows = self._layout, list(filter(None, batch.rows))
        widths = set(map(len, rows))
        if self._held or self._ranked or layout.lower_edges or len(widths) != 1:
            return None
        width = widths.pop()
        columns = [list(map(itemgetter(index), rows)) for index in range(width)]
        used = [each.index for each in (layout.times, layout.weights, layout.units) if each]
        if width < self._width or any(map(any, columns[self._width :])) or max(used) >= width:
            return None
        for index in set(self._labelled) - set(used):
            text = "\n".join(columns[index] if index < width else ())
            if _SIGNS_OF_A_LABEL.search(text):
                labels = _MAY_BE_A_LABEL.findall("\n".join(set(columns[index])))
                if any(map(self._labelled[index], map(str.strip, labels))):
                    return None
        gapless = len(rows) == len(batch.rows)
        if layout.weights and not gapless:
            return None
        cells, unit = columns[layout.times.index], None
        if layout.units:
            written = set(columns[layout.units.index])
            if len(written) > 1 or not (unit := unit_named(written.pop())):
                return None
        elif suffix := re.search(r"[^\W\d]+$", cells[0]):
            text = "\n".join([*cells, ""])
            if text.count(f"{suffix[0]}\n") != len(cells) or not (unit := unit_named(suffix[0])):
                return None
            cells = text.replace(f"{suffix[0]}\n", "\n").split("\n")[:-1]
        if not gapless and not self._read_any:
            return None  # so that a doubtful cell gets its own line
        times = self.time_marks.read_plain(cells, batch.first_line)
        if not times or min(times) <= 0 or max(times) >= _LARGEST:
            return None
        weights: list[float] | None = []
        if layout.weights:
            weights = self.weight_marks.read_plain(columns[layout.weights.index], batch.first_line)
        if weights is None or not all(0 <= weight < _LARGEST for weight in weights):
            return None
        if (scale := self._scale(unit)) != 1:
            times = [time * scale for time in times]
        if min(times) < 1e-6:
            return None
        self._read_any = True
        return Points(times, weights, range(batch.first_line, batch.first_line + len(times)))

    def _without_summaries(self, batch: Batch) -> Iterator[Row]:
        """A row called max or count is a summary at either end, and an operation in between."""
        for row in batch.numbered():
            line, cells = row
            if cells == self._table.heading_cells:
                continue
            if label := self._label(cells):
                self._held.append((row, label))
                if len(self._held) < _MOST_SUMMARY_ROWS:
                    continue
            held, self._held = self._held, []
            labels = {each.lower() for _, each in held}
            if held and not label and held[-1][0][1] == [held[-1][1]] and self._width == 1:
                raise self._error(
                    line, f"this may be the {quoted(held[-1][1])} of other rows; remove both lines"
                )
            leading = not self._read_any and len(labels) == len(held) > 1
            if held and (self._ranked or leading or any(map(is_surely_summary, labels))):
                self._leave_out(held)
                if self._read_any and not self._ranked:
                    self._warn(held[0], "is left out as a summary of other rows")
            elif held:
                self._operations |= labels
                self._warn(held[0], "is read as a request, since others follow it")
                yield from (each for each, _ in held)
            self._read_any = True
            if not label:
                yield line, cells

    def _warn(self, held: tuple[Row, str], what: str) -> None:
        (line, _), label = held
        self.warnings.setdefault(what, self._table.source.at(line, f"{quoted(label)} {what}"))

    def _label(self, cells: list[str]) -> str | None:
        """The word, such as "total", by which this row may be a summary."""
        weights = self._layout.weights
        if self._table.separator in (separators.NONE, separators.SPACES) and cells[0][:1].isalpha():
            whole = " ".join(cells)
            if not self._ranked and separators.is_labelled_summary(whole):
                return re.sub(r"[\s:=,;]+[0-9].*", "", whole)
        for index, is_label in self._labelled.items():
            label = cell_of(cells, index)
            if not label or label.replace(".", "").isdigit() or not is_label(label):
                continue
            is_weight = weights and index == weights.index
            if not (
                is_weight and rank_of(label) is not None and (self._ranked or is_number(label))
            ):
                return label
        return None

    def _leave_out(self, held: list[tuple[Row, str]]) -> None:
        """Drop summary rows, but keep a percentile table's mean and count."""
        self.left_out += len(held)
        for (_, cells), label in held:
            if self._ranked and (kind := summary_of(label)):
                self.stated[kind] = cell_of(cells, self._layout.times.index)

    def _each(self, rows: Iterator[Row]) -> Points:
        """Read rows one at a time."""
        layout, times, weights, lines = self._layout, [], [], []
        for line, cells in rows:
            self._check_width(line, cells)
            if layout.weights:
                weight = self._weight(line, cell_of(cells, layout.weights.index))
                empty_bin = weight == 0 and layout.weighing in (Weighing.COUNTS, Weighing.SHARES)
                if empty_bin:
                    continue
                weights.append(weight)
            times.append(self._time(line, cells))
            lines.append(line)
        return Points(times, weights, lines)

    def _check_width(self, line: int, cells: list[str]) -> None:
        """Refuse a row with extra cells, which a comma or a space within a number would cause."""
        table = self._table
        if table.separator == separators.SPACES and not table.report:
            if len(cells) != len(table.columns) and self._layout.times.index + len(cells) > 1:
                raise self._error(
                    line, "the columns do not line up with the other rows'; part them with commas"
                )
        elif table.separator == "," and len(cells) > self._width:
            extra = cells[self._width]
            if extra and re.search(r"(?:^|,)[0-9]+,[0-9]+[^,.]*(?:,|$)", ",".join(cells)):
                start = self._layout.times.index
                if self._layout.weights or cell_of(cells, start + 1)[:1].isdigit():
                    raise self._error(
                        line,
                        f"has {len(cells)} cells under {self._width} headings, as if a number "
                        "held a comma; write decimal points and no thousands separators",
                    )

    def _error(self, line: int, message: str) -> InputError:
        return self._table.source.error(line, message)

    def _scale(self, unit: str | None) -> float:
        """Note that a cell was in `unit`, and return the microseconds in one of it."""
        if unit:
            self.cell_units.add(unit)
        else:
            self.has_bare_times = True
        return unit_us(unit or self._layout.unit or "us") or 1.0

    def _time(self, line: int, cells: list[str]) -> float:
        """The row's time. A histogram's bin counts at its middle, and a CDF's at its top."""
        layout = self._layout
        cell, unit = cell_of(cells, layout.times.index), None
        written = cell_of(cells, layout.units.index) if layout.units else ""
        if written and not (unit := unit_named(written)):
            raise self._error(line, f"{quoted(written)} is no unit of time; use ns, us, ms or s")
        if layout.weighing == Weighing.CUMULATIVE_COUNTS and cell.lower().lstrip("+") == "inf":
            return float("inf")
        edges = split_span(cell) if layout.weights else None
        if layout.lower_edges:
            edges = cell_of(cells, layout.lower_edges.index), cell
        if edges:
            # In 10-20ms, both are milliseconds.
            if (upper := split_number(edges[1])) and upper["suffix"]:
                unit = unit_named(upper["suffix"])
            low, high = (self.duration(line, edge, unit) for edge in edges)
            binned = layout.weighing in (Weighing.COUNTS, Weighing.SHARES, Weighing.EITHER)
            return (low + high) / 2 if binned else high
        time = self.duration(line, cell, unit)
        if time < 1e-6 and not layout.weights:
            raise self._error(line, "a service time must be above 0; remove this row")
        return time

    def duration(self, line: int, cell: str, unit: str | None = None) -> float:
        """Convert a cell to microseconds. `unit` is for a bare number. Raises `InputError`."""
        value, suffix = _number(cell, self.time_marks, line)
        if value is None or suffix == "%":
            if not cell:
                raise self._error(line, f"{self._layout.times.name} is empty; remove this row")
            raise self._error(
                line, f"{quoted(cell)} is not a duration; write it like 50us, 0.05ms or 2s"
            )
        return value * self._scale(unit_named(suffix) if suffix else unit)

    def _weight(self, line: int, cell: str) -> float:
        if self._ranked and (rank := rank_of(cell)) is not None:
            self.in_percent = True
            return 100 * rank
        value, suffix = _number(cell, self.weight_marks, line)
        if value is None or suffix not in (None, "%"):
            what = "percentile, like p99" if self._ranked else "count or share of requests"
            raise self._error(line, f"{quoted(cell)} is not a {what}; mend or remove this row")
        self.in_percent |= suffix == "%"
        return value


def _number(cell: str, marks: Marks, line: int) -> tuple[float | None, str | None]:
    """A number of 0 or more, and its suffix."""
    if not (match := split_number(cell)) or (value := marks.read(match["digits"], line)) is None:
        return None, None
    if match["power"]:
        value = float(f"{value!r}{match['power']}") if "e" not in repr(value) else _LARGEST
    return (value if 0 <= value < _LARGEST else None), match["suffix"]
