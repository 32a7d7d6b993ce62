"""Reads each arrival's time, service time and class out of a table's rows.

Most batches of rows are all alike, and are converted a column at a time. A batch with anything
unusual in it is read row by row, so that an error can name its line.
"""

import re
from array import array
from collections import Counter
from collections.abc import Iterator, Sequence
from decimal import Decimal
from itertools import accumulate

from racksched.base.units import unit_us
from racksched.errors import quoted
from racksched.readers.arrivals.columns import NO_COLUMN, Columns
from racksched.readers.arrivals.spool import Rows, no_rows
from racksched.readers.numbers import Marks, split_number
from racksched.readers.table import Batch, Column, Table, cell_of
from racksched.readers.words import is_surely_summary, summary_of, unit_named

MAX_CLASSES = 1024
# A trace rounds the shortest service times to 0, but every request takes some time.
SHORTEST_SERVICE_US = 0.001
_LARGEST = 1e30
# Beyond this many microseconds a float loses nanoseconds, so times are subtracted as decimals.
_EXACT_AS_FLOAT_US = 1e11
_SUFFIX = re.compile(r"[^\W\d]+$")


class TimeCells:
    """Converts one column's cells to microseconds, and notes which units they were in."""

    def __init__(self, bare_unit: str | None, marks: Marks, from_first: bool) -> None:
        self.marks = marks
        self.units: set[str] = set()
        self.unit_assumed = False
        self._bare_unit = bare_unit
        # With `from_first`, times count from the first cell, so large ones keep their precision.
        self._origin_us: Decimal | None = None if from_first else Decimal(0)

    def one(self, cell: str, line: int) -> float | None:
        """Convert a cell. Returns None if it is not a time."""
        number = split_number(cell)
        digits = number and self.marks.with_point(number["digits"], line)
        if not number or not digits or number["suffix"] == "%":
            return None
        value = Decimal(digits + (number["power"] or ""))
        if abs(value) > _LARGEST:
            return None
        value *= self._scale(number["suffix"] and unit_named(number["suffix"]))
        if self._origin_us is None:
            self._origin_us = value
        return float(value - self._origin_us)

    def many(self, cells: Sequence[str], line: int) -> list[float] | None:
        """Convert cells quickly. Returns None unless all are plain numbers in one unit."""
        unit = None
        if suffix := _SUFFIX.search(cells[0]):
            text, ending = "\n".join([*cells, ""]), f"{suffix[0]}\n"
            if text.count(ending) != len(cells) or not (unit := unit_named(suffix[0])):
                return None
            cells = text.replace(ending, "\n").split("\n")[:-1]
        values = self.marks.read_plain(cells, line)
        if not values or self._origin_us is None or max(max(values), -min(values)) > _LARGEST:
            return None
        scale, origin = self._scale(unit), self._origin_us
        if abs(origin) > _EXACT_AS_FLOAT_US:
            return [float(Decimal(cell.replace(",", ".")) * scale - origin) for cell in cells]
        factor, start = float(scale), float(origin)
        return values if (factor, start) == (1, 0) else [each * factor - start for each in values]

    def _scale(self, unit: str | None) -> Decimal:
        self.unit_assumed |= not (unit or self._bare_unit)
        unit = unit or self._bare_unit or "us"
        self.units.add(unit)
        return Decimal(str(unit_us(unit)))


class RowReader:
    """Goes once through a table. Afterwards its attributes say what the rows held.

    `period_us` is given for times that start again from zero, as times of day do at midnight.
    """

    def __init__(
        self, table: Table, columns: Columns, marks: tuple[Marks, Marks], period_us: float | None
    ) -> None:
        self._table, self._columns = table, columns
        self.times = TimeCells(columns.unit, marks[0], from_first=not columns.are_gaps)
        self.service = TimeCells(columns.service_unit, marks[1], from_first=False)
        self.class_names: list[str] = []
        self.class_counts: Counter[int] = Counter()
        self.summary_rows = 0
        self.distinct_times = 0
        self.any_service = False
        self._class_numbers: dict[str, int] = {}  # by each spelling that has been seen
        self._period_us = period_us
        self._previous_us = 0.0
        self._width = len(table.columns)
        # A label that recurs among the first rows names a class, even if it is "total".
        sample = Counter(cell for _, cells in table.sample for cell in cells if cell[:1].isalpha())
        self._common_labels = {label for label, count in sample.items() if count > 2}

    def rows(self) -> Iterator[Rows]:
        """Yield the arrivals in the file's own order. Raises `InputError` at a bad row."""
        for batch in self._table.batches():
            rows = self._by_columns(batch) or self._by_rows(batch)
            if not rows.times_us:
                continue
            rows = rows._replace(times_us=self._on_one_clock(rows.times_us))
            self.distinct_times += len(set(rows.times_us))
            self.class_counts.update(rows.classes)
            if self._columns.service:
                self.any_service |= max(rows.service_us) > 0
                if min(rows.service_us) < SHORTEST_SERVICE_US:
                    raised = (max(each, SHORTEST_SERVICE_US) for each in rows.service_us)
                    rows = rows._replace(service_us=array("d", raised))
            yield rows

    def _on_one_clock(self, times: "array[float]") -> "array[float]":
        """Add up gaps, or carry times of day over midnight."""
        if self._columns.are_gaps:
            times = array("d", accumulate(times, initial=self._previous_us))[1:]
            self._previous_us = times[-1]
        elif period := self._period_us:
            for index, time in enumerate(times):
                periods = round((self._previous_us - time) / period)
                self._previous_us = times[index] = time + periods * period
        return times

    def _by_columns(self, batch: Batch) -> Rows | None:
        columns, rows = self._columns, [row for row in batch.rows if row]
        if set(map(len, rows)) != {self._width}:
            return None
        cells = list(zip(*rows, strict=True))
        # Summaries stand at the end of a table, and have their label in the first column.
        if self._is_summary(rows[-1]) or any(map(self._labels_summary, _words(cells[0]))):
            return None
        times = self.times.many(cells[columns.times.index], batch.first_line)
        service: list[float] | None = [0.0] * len(rows)
        if columns.service:
            service = self.service.many(cells[columns.service.index], batch.first_line)
        if not times or not service or min(service) < 0 or (columns.are_gaps and min(times) < 0):
            return None
        classes = [0] * len(rows)
        if columns.classes:
            names = cells[columns.classes.index]
            if not self._class_numbers.keys() >= set(names):
                return None
            classes = [self._class_numbers[name] for name in names]
        return Rows(array("d", times), array("d", service), array("H", classes))

    def _by_rows(self, batch: Batch) -> Rows:
        columns, rows = self._columns, no_rows()
        for line, cells in batch.numbered():
            if cells == self._table.heading_cells:
                continue  # Files that were joined end to end repeat their headings.
            if self._is_summary(cells):
                self.summary_rows += 1
                continue
            self._check_width(line, cells)
            what = "a gap" if columns.are_gaps else "an arrival time"
            time = self._time(self.times, columns.times, what, line, cells, not columns.are_gaps)
            service = 0.0
            if columns.service:
                service = self._time(self.service, columns.service, "a service time", line, cells)
            rows.times_us.append(time)
            rows.service_us.append(service)
            rows.classes.append(self._class(columns.classes, line, cells) if columns.classes else 0)
        return rows

    def _is_summary(self, cells: Sequence[str]) -> bool:
        """Whether this row sums up others: a word such as max may name an operation, too."""
        for column, cell in zip(self._table.columns, map(str.strip, cells), strict=False):
            if self._labels_summary(cell):
                if column.numeric or self.summary_rows or is_surely_summary(cell):
                    return True
                if not split_number(cell_of(cells, self._columns.times.index).strip()):
                    return True
        return False

    def _labels_summary(self, cell: str) -> bool:
        if not cell[:1].isalpha() or cell in self._common_labels or cell in self._class_numbers:
            return False
        # In a table of one column, the figure follows its label: "Total: 100".
        return summary_of(re.sub(r"[\s:=]+[0-9].*", "", cell)) is not None

    def _check_width(self, line: int, cells: list[str]) -> None:
        headings = len(self._table.heading_cells) or self._width
        too_wide = len(cells) > headings and cells[headings]
        if too_wide and self._table.separator == "," and split_number(cells[headings]):
            raise self._table.source.error(
                line,
                f"has {len(cells)} cells where {headings} are expected, as if a number held a "
                "comma; write decimal points and no thousands separators",
            )

    def _time(
        self,
        reader: TimeCells,
        column: Column,
        what: str,
        line: int,
        cells: list[str],
        may_be_negative: bool = False,
    ) -> float:
        cell = cell_of(cells, column.index)
        time = reader.one(cell, line)
        if time is not None and (may_be_negative or time >= 0):
            return time
        fault = f"{quoted(cell)} is not {what}" if cell else f"{column.name} is empty"
        remedy = "mend or remove this row"
        if reader is self.service:
            remedy += f", or say `service_column: {NO_COLUMN}` under `arrivals`"
        raise self._table.source.error(line, f"{fault}; {remedy}")

    def _class(self, column: Column, line: int, cells: list[str]) -> int:
        """Number the row's class. Names that differ only in letter case are one class."""
        name = cell_of(cells, column.index)
        if name not in self._class_numbers:
            remedy = f"or say `class_column: {NO_COLUMN}` under `arrivals`"
            if not name:
                raise self._table.source.error(
                    line, f"{column.name} is empty; fill it in, {remedy}"
                )
            if name.casefold() not in self._class_numbers:
                if len(self.class_names) == MAX_CLASSES:
                    raise self._table.source.error(
                        line,
                        f"{column.name} holds over {MAX_CLASSES} classes; merge them, {remedy}",
                    )
                self._class_numbers[name.casefold()] = len(self.class_names)
                self.class_names.append(name)
            self._class_numbers[name] = self._class_numbers[name.casefold()]
        return self._class_numbers[name]


def _words(cells: Sequence[str]) -> list[str]:
    """The distinct cells that start with a letter."""
    return list(set(re.findall(r"(?m)^[^\W\d].*$", "\n".join(cells))))
