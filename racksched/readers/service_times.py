"""Reads a file of measured service times into a distribution, for `model.workload`.

`read_measurements` is the way in. docs/service-times.md lists the forms that it takes.
"""

import math
import re
from dataclasses import dataclass
from pathlib import Path

from racksched.base.units import unit_us
from racksched.errors import quoted
from racksched.readers import forms
from racksched.readers.decimal_marks import settle_decimal_mark
from racksched.readers.layout import NAME_UNIT, Hints, Layout, Weighing, find_layout
from racksched.readers.numbers import Marks, rough_value, split_number
from racksched.readers.reports import Report, find_report
from racksched.readers.rows import RowReader
from racksched.readers.source import Source
from racksched.readers.table import Table, cell_of
from racksched.readers.words import Summary, rank_of, unit_in_heading, words_of

_PLAUSIBLE_US = (1, 10_000)
_TYPICAL_US = 100
_CLOCK_US = 1e9  # No request takes this long, so a larger mean is a reading of a clock.
_MEAN_SLACK = 0.05
_UNIT_NAMES = {"ns": "nanoseconds", "us": "microseconds", "ms": "milliseconds", "s": "seconds"}


@dataclass(frozen=True)
class Reading:
    """How a file was understood."""

    form: str
    column: str  # its heading, or else its number
    unit: str  # or several, such as "ms, us"
    unit_assumed: bool
    rows: int
    count: int | None  # of the requests that were measured, if the file says
    summary_rows: int
    warnings: tuple[str, ...]


def read_measurements(
    path: Path, hints: Hints
) -> tuple[tuple[float, ...], tuple[float, ...], Reading]:
    """Return times in microseconds, the share of requests that take each, and what was read.

    Raises `InputError`, with the file, line and cause, if the file is faulty or ambiguous.
    """
    source = Source(path)
    weighed = hints.form not in (None, "samples")
    table = Table(source, find_report(source, hints.column), weighed or bool(hints.column))
    table = _turned(table, hints) or table
    layout = find_layout(table, hints)
    reader, found = _read(table, layout)
    times = found.times_us
    if not times:
        what = "only summary rows" if reader.left_out else "no requests"
        raise source.error(table.first_line, f"holds {what}; put one time on each line, like 50us")
    if found.weights is None:
        shares = (1 / len(times),) * len(times)
        mean = math.fsum(times) / len(times)
    else:
        times, total = [round(time, 6) for time in times], math.fsum(found.weights)
        shares = tuple(weight / total for weight in found.weights)
        mean = math.fsum(map(math.prod, zip(times, shares, strict=True)))
    assumed = reader.has_bare_times and layout.unit is None
    units = set(reader.cell_units)
    if reader.has_bare_times:
        units.add(layout.unit or "us")
    warnings = [*layout.warnings, *reader.warnings.values(), *found.warnings]
    if assumed:
        warnings += _doubts_of_unit(table, reader, mean)
    warnings += _doubts_of_mean(table, reader, mean)
    stated_count = rough_value(reader.stated.get(Summary.COUNT, ""))
    reading = Reading(
        form=(table.report and table.report.tool) or found.form,
        column=layout.times.heading or str(layout.times.index + 1),
        unit=", ".join(sorted(units)),
        unit_assumed=assumed,
        rows=found.rows,
        count=found.count or (round(stated_count) if stated_count else None),
        summary_rows=reader.left_out,
        warnings=tuple(warnings),
    )
    return tuple(times), shares, reading


def _turned(table: Table, hints: Hints) -> Table | None:
    """Rewrite a percentile table that runs across the page so that it runs down it."""

    def label(heading: str) -> str | None:
        match = re.search(r"(?i)(?<![a-z])p[0-9]+(?:[._,][0-9]+)?|[0-9.,]+ ?(?:%|th)", heading)
        named = next((word for word in words_of(heading) if rank_of(word) is not None), None)
        return match[0] if match and rank_of(match[0]) is not None else named

    labels = {column: text for column in table.columns if (text := label(column.heading))}
    numbered = [text for text in labels.values() if not text.isalpha()]
    if hints.column or hints.form == "samples" or len(numbered) < 2:
        return None
    if len(table.sample) > 1:
        raise table.source.error(
            table.sample[1][0], "each row is a set of percentiles; keep the one row that you want"
        )
    line, cells = table.sample[0]
    units = list(filter(None, (unit_in_heading(column.heading) for column in table.columns)))
    rows = []
    for column, text in labels.items():
        cell = cell_of(cells, column.index)
        if not (number := split_number(cell)):
            raise table.source.error(line, f"{quoted(cell)}, under {text}, is not a duration")
        unit = unit_in_heading(column.heading) or (units[0] if len(set(units)) == 1 else "")
        rows.append(f"{text};{cell}{'' if number['suffix'] else unit}\n")
    turned = Table(table.source, Report("", "", line, rows), columns_expected=True)
    turned.notes = table.notes
    return turned


def _read(table: Table, layout: Layout) -> tuple[RowReader, forms.Distribution]:
    """Read the rows, and again if the last ones show that a number like 1.500 was misread."""
    source, marks = table.source, (Marks(), Marks())
    while True:
        reader = RowReader(table, layout, marks)
        if layout.weighing:
            points = forms.gathered(source, reader.points())
        else:
            found = forms.from_samples(source, reader.points())
        counts = layout.weighing in (Weighing.COUNTS, Weighing.CUMULATIVE_COUNTS)
        settled = [
            settle_decimal_mark(table, marks[0], marks[1], reader.warnings),
            settle_decimal_mark(table, marks[1], marks[0], reader.warnings, are_counts=counts),
        ]
        if all(each.assumed <= {mark} for each, mark in zip(marks, settled, strict=True)):
            break
        marks = Marks(settled[0]), Marks(settled[1])
    if layout.weighing and points.lines:
        found = forms.from_weights(source, points, layout.weighing, reader.in_percent)
    elif layout.weighing:
        found = forms.Distribution("histogram", [], [], 0, 0)
    return reader, found


def _doubts_of_unit(table: Table, reader: RowReader, mean: float) -> list[str]:
    """Warn if the assumed microseconds look wrong, and name the likelier unit."""
    source, line = table.source, table.first_line
    if mean > _CLOCK_US:
        raise source.error(
            line,
            f"a mean of {mean:.3g} suggests readings of a clock, not durations; "
            f"subtract each start from its end, or give the unit with {NAME_UNIT}",
        )
    likely = unit_in_heading(source.path.stem)
    if not _PLAUSIBLE_US[0] <= mean <= _PLAUSIBLE_US[1]:
        likely = min(
            _UNIT_NAMES, key=lambda u: abs(math.log(mean * (unit_us(u) or 1) / _TYPICAL_US))
        )
        cause = f"a mean of {mean:g} µs is implausible"
    elif likely in ("ns", "ms"):
        cause = "the file's name has another unit"
    elif others := reader.cell_units - {"us", "min"}:
        likely, cause = min(others), "other cells have another unit"
    elif table.report and table.report.tool == "hdrhistogram":
        likely, cause = "ms", "HdrHistogram's output may be in any"
    else:
        return []
    return [
        source.at(
            line,
            f"no unit is given, so times are read as microseconds, but {cause}; "
            f"if they are {_UNIT_NAMES[likely]}, say {likely} with {NAME_UNIT}",
        )
    ]


def _doubts_of_mean(table: Table, reader: RowReader, mean: float) -> list[str]:
    """Warn if the file states a mean that its own rows do not give."""
    written = table.stated_mean or reader.stated.get(Summary.MEAN)
    if not written or not rough_value(written):
        return []
    stated = reader.duration(table.first_line, written)
    if abs(mean / stated - 1) <= _MEAN_SLACK:
        return []
    return [
        table.source.at(
            table.first_line,
            f"the file gives a mean of {stated:g} µs, but its rows make it {mean:g}, since each "
            "takes the whole step up to it; more rows would bring the two closer",
        )
    ]
