"""A file of arrivals that has been read and checked, ready to be replayed."""

from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

from racksched.errors import InputError, RackSchedError, unknown_name
from racksched.readers.arrivals.clock_times import NS_IN_A_DAY, ClockTimes
from racksched.readers.arrivals.columns import ArrivalHints, Columns, find_columns
from racksched.readers.arrivals.rows import RowReader
from racksched.readers.arrivals.spool import Rows, Sorter, Spool
from racksched.readers.bins import TimeBins
from racksched.readers.decimal_marks import settle_decimal_mark
from racksched.readers.numbers import Marks
from racksched.readers.source import Contents, Source
from racksched.readers.table import Column, Table

CHUNK_ROWS = 1 << 16
# A file of up to this many arrivals travels whole to a cluster's workers.
_PORTABLE_ROWS = 2_000_000
_ARRIVALS = Contents("arrival times", "1.5s", "`column: 1` or 2 under `arrivals`", streamed=True)
_NO_HINTS = ArrivalHints()


class ArrivalChunk(NamedTuple):
    """The next arrivals of a file, in time order. Times count from the file's first arrival."""

    times_us: "array[float]"
    service_us: "array[float] | None"  # None if the file has no service times
    classes: "array[int] | None"  # indices into `ArrivalFile.classes`, or None if it has none


@dataclass(frozen=True)
class ArrivalReading:
    """How a file was understood. A column is its heading, or else its number."""

    form: str  # timestamps, dates or gaps
    column: str
    unit: str
    unit_assumed: bool
    service_column: str | None
    service_unit: str | None
    class_column: str | None
    rows: int
    summary_rows: int
    reordered: bool
    warnings: tuple[str, ...]


class _Store:
    """The spool, and what has been worked out from it. Copies of an `ArrivalFile` share one."""

    def __init__(self, spool: Spool, path: Path, hints: ArrivalHints) -> None:
        self.spool, self._path, self._hints = spool, path, hints
        self.service_times: dict[int | None, tuple[tuple[float, ...], tuple[float, ...]]] = {}

    def __deepcopy__(self, _: object) -> "_Store":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        if self.spool.count > _PORTABLE_ROWS:
            return _reopened_store, (self._path, self._hints)
        return _store_of, (self.spool.read(0, self.spool.count), self._path, self._hints)


def _store_of(rows: Rows, path: Path, hints: ArrivalHints) -> _Store:
    spool = Spool()
    spool.append(rows)
    return _Store(spool, path, hints)


def _reopened_store(path: Path, hints: ArrivalHints) -> _Store:
    return open_arrivals(path, hints)._store


@dataclass(frozen=True)
class ArrivalFile:
    """The arrivals of one file, or of one class in it. It is hashable, and can be pickled."""

    path: Path
    span_us: float  # from the whole file's first arrival to its last
    classes: tuple[str, ...]  # in order of appearance; empty if the file has no such column
    class_counts: tuple[int, ...]
    reading: ArrivalReading
    version: tuple[int, ...]  # tells a file from what it held before an edit
    _store: _Store = field(compare=False, repr=False)
    chosen_class: int | None = None

    @property
    def count(self) -> int:
        """How many arrivals there are."""
        if self.chosen_class is None:
            return self.reading.rows
        return self.class_counts[self.chosen_class]

    @property
    def period_us(self) -> float:
        """The span and one more mean gap, which is how often a looped replay starts again."""
        return self.span_us * self.reading.rows / (self.reading.rows - 1)

    @property
    def rate_rps(self) -> float:
        """The mean number of arrivals in a second."""
        return self.count * 1e6 / self.period_us

    @property
    def has_service_times(self) -> bool:
        """Whether the file gives each request's service time."""
        return self.reading.service_column is not None

    def only(self, name: str) -> "ArrivalFile":
        """Keep one class, in any letter case. Raises `InputError` if the file has no such class."""
        folded = [each.casefold() for each in self.classes]
        if not folded:
            raise InputError(f"{self.path} has no classes; name their column with `class_column:`")
        if name.casefold() not in folded:
            raise InputError(f"{self.path}: {unknown_name('class', name, self.classes)}")
        return replace(self, chosen_class=folded.index(name.casefold()))

    def service_times(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """Return the service times from the shortest, and the share of requests that take each.

        Times within 0.1% of each other are merged, so the mean is exact and memory is bounded.
        """
        known = self._store.service_times
        if self.chosen_class not in known:
            bins = TimeBins()
            for chunk in self.chunks():
                bins.add(chunk.service_us or ())
            times, counts = bins.points()
            known[self.chosen_class] = tuple(times), tuple(each / self.count for each in counts)
        return known[self.chosen_class]

    def __call__(self) -> Iterator[ArrivalChunk]:
        """The same as `chunks`, so that the file itself can be a replay's source."""
        return self.chunks()

    def chunks(self) -> Iterator[ArrivalChunk]:
        """Yield all the arrivals in time order. No chunk is empty."""
        spool = self._store.spool
        first_us = spool.read(0, 1).times_us[0]
        for start in range(0, spool.count, CHUNK_ROWS):
            times, service, classes = spool.read(start, start + CHUNK_ROWS)
            if self.chosen_class is not None and len(self.classes) > 1:
                wanted = [each == self.chosen_class for each in classes]
                times = array("d", compress(times, wanted))
                service = array("d", compress(service, wanted))
                classes = array("H", compress(classes, wanted))
            if first_us:
                times = array("d", [each - first_us for each in times])
            if times:
                yield ArrivalChunk(
                    times,
                    service if self.has_service_times else None,
                    classes if self.classes else None,
                )


def open_arrivals(path: Path, hints: ArrivalHints = _NO_HINTS) -> ArrivalFile:
    """Read and check a whole file. Opening it again costs nothing until it changes.

    Raises `InputError`, with the file, line and cause, if it is faulty or ambiguous.
    """
    if not path.is_file():
        raise InputError(f"{path}: no such file of arrivals; check the path")
    status = path.stat()
    version = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    return _read(path, hints, version)


@lru_cache(maxsize=8)
def _read(path: Path, hints: ArrivalHints, version: tuple[int, ...]) -> ArrivalFile:
    source = Source(path, _ARRIVALS)
    clock_times = ClockTimes(source)
    written = "".join(source.head)
    if clock_times.are_present:
        source.rewrite_with(clock_times.rewrite)
    table = Table(source, None, columns_expected=bool(hints.column or hints.service_column))
    # The cells of a column of dates are ones that the rewriting made.
    rewritten = [c for c in table.columns if c.numeric and c.cells[0] not in written]
    columns = find_columns(table, hints, rewritten if clock_times.are_present else [])
    dated = clock_times.are_present and columns.times in rewritten
    times_of_day = dated and max(columns.times.values, default=0) < NS_IN_A_DAY
    period_us = clock_times.period_ns / 1000 if times_of_day else None
    warnings = {each: each for each in [*clock_times.warnings, *columns.warnings]}
    try:
        reader, sorter = _read_rows(table, columns, period_us, warnings)
        spool = sorter.finish()
    except OSError as error:
        raise RackSchedError(
            f"cannot keep the arrivals of {path}: {error.strerror}; set TMPDIR to a larger folder"
        ) from None
    span_us = _span_us(table, spool)
    service = columns.service if reader.any_service else None
    reading = ArrivalReading(
        form="gaps" if columns.are_gaps else "dates" if dated else "timestamps",
        column=_label(columns.times),
        unit=", ".join(sorted(reader.times.units)),
        unit_assumed=reader.times.unit_assumed,
        service_column=_label(service) if service else None,
        service_unit=", ".join(sorted(reader.service.units)) if service else None,
        class_column=_label(columns.classes) if columns.classes else None,
        rows=spool.count,
        summary_rows=reader.summary_rows,
        reordered=sorter.reordered,
        warnings=(*warnings.values(), *_doubts(table, columns, reader, spool.count, span_us)),
    )
    names = tuple(reader.class_names)
    counts = tuple(reader.class_counts[number] for number in range(len(names)))
    store = _Store(spool, path.absolute(), hints)
    return ArrivalFile(path, span_us, names, counts, reading, version, store)


def _read_rows(
    table: Table, columns: Columns, period_us: float | None, warnings: dict[str, str]
) -> tuple[RowReader, Sorter]:
    """Reads again if the end of the file shows that a number such as 1.500 was taken wrongly."""
    marks = Marks(), Marks()
    while True:
        reader, sorter = RowReader(table, columns, marks, period_us), Sorter()
        for rows in reader.rows():
            sorter.add(rows)
        time_mark = settle_decimal_mark(table, marks[0], marks[1], warnings)
        service_mark = settle_decimal_mark(table, marks[1], marks[0], warnings)
        if marks[0].assumed <= {time_mark} and marks[1].assumed <= {service_mark}:
            return reader, sorter
        marks = Marks(time_mark), Marks(service_mark)


def _span_us(table: Table, spool: Spool) -> float:
    if spool.count < 2:
        raise table.source.error(table.first_line, "holds fewer than two arrivals; give more")
    span_us = spool.read(spool.count - 1, spool.count).times_us[0] - spool.read(0, 1).times_us[0]
    if span_us <= 0:
        raise table.source.error(
            table.first_line, "every request arrives at the same time; save more digits"
        )
    return span_us


def _doubts(
    table: Table, columns: Columns, reader: RowReader, count: int, span_us: float
) -> Iterator[str]:
    def doubt(message: str) -> str:
        return table.source.at(table.first_line, message)

    if reader.times.unit_assumed:
        yield doubt(
            f"no unit is given, so arrival times are read as microseconds, which makes "
            f"{(count - 1) * 1e6 / span_us:,.6g} requests a second; if not, give `unit:` under "
            "`arrivals`"
        )
    if columns.service and not reader.any_service:
        yield doubt(f"{columns.service.name} is 0 in every row, so no service times are read")
    elif reader.service.unit_assumed:
        yield doubt(
            "no unit is given, so service times are read as microseconds; if not, give "
            "`service_unit:` under `arrivals`"
        )
    if count > 4 * reader.distinct_times:
        yield doubt(
            f"about {count / reader.distinct_times:,.0f} requests share each arrival time, so they "
            "come in bunches; if the clock was rounded, save more digits"
        )


def _label(column: Column) -> str:
    return column.heading or str(column.index + 1)
