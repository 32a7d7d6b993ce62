"""Keeps a file's arrivals as plain numbers in time order, in memory that does not grow.

Reading text is slow, and a search for max load replays a file many times. So the text is read
once, into a spool. A small spool stays in memory, and a large one moves to a temporary file.
"""

import heapq
import threading
import weakref
from array import array
from collections.abc import Iterator
from itertools import islice
from operator import itemgetter
from tempfile import SpooledTemporaryFile
from typing import Any, NamedTuple

# How many rows are sorted at a time, and how many of each such run are held while runs merge.
RUN_ROWS = 1 << 17
_MERGE_ROWS = 256
_BYTES_IN_MEMORY = 1 << 22


class Rows(NamedTuple):
    """Some arrivals, column by column. A file with no service times or classes has zeros there."""

    times_us: "array[float]"
    service_us: "array[float]"
    classes: "array[int]"

    @property
    def columns(self) -> "tuple[array[Any], ...]":
        """The three arrays, for code that treats them alike."""
        return self.times_us, self.service_us, self.classes


def no_rows() -> Rows:
    """Make an empty set of rows, to append to."""
    return Rows(array("d"), array("d"), array("H"))


class Spool:
    """Rows that are appended, and then read from any number of threads."""

    def __init__(self) -> None:
        self._files = [SpooledTemporaryFile(_BYTES_IN_MEMORY) for _ in Rows._fields]  # noqa: SIM115
        self._lock = threading.Lock()
        self.count = 0
        for file in self._files:
            weakref.finalize(self, file.close)

    def append(self, rows: Rows) -> None:
        """Add rows at the end. Raises `OSError` if the temporary folder is full."""
        for file, column in zip(self._files, rows.columns, strict=True):
            file.seek(0, 2)
            file.write(column.tobytes())
        self.count += len(rows.times_us)

    def read(self, start: int, stop: int) -> Rows:
        """Return the rows from number `start` up to `stop`."""
        rows = no_rows()
        with self._lock:
            for file, column in zip(self._files, rows.columns, strict=True):
                file.seek(start * column.itemsize)
                column.frombytes(file.read((stop - start) * column.itemsize))
        return rows


class Sorter:
    """Takes rows in any order, and gives a spool in time order. Equal times keep their order."""

    def __init__(self) -> None:
        self._spool = Spool()
        self._pending = no_rows()
        self._run_starts = [0]  # The spool is in order from each of these rows to the next.
        self._latest = float("-inf")
        self.reordered = False

    def add(self, rows: Rows) -> None:
        """Take the next rows of the file."""
        for pending, column in zip(self._pending.columns, rows.columns, strict=True):
            pending.extend(column)
        if len(self._pending.times_us) >= RUN_ROWS:
            self._store_pending()

    def finish(self) -> Spool:
        """Return all the rows, in order."""
        self._store_pending()
        if len(self._run_starts) == 1:
            return self._spool
        stops = [*self._run_starts[1:], self._spool.count]
        runs = map(self._run, self._run_starts, stops)
        merged, ordered = heapq.merge(*runs, key=itemgetter(0)), Spool()
        while taken := list(islice(merged, RUN_ROWS // 8 + 1)):
            ordered.append(_from_tuples(taken))
        return ordered

    def _store_pending(self) -> None:
        rows, self._pending = self._pending, no_rows()
        if not rows.times_us:
            return
        times = rows.times_us.tolist()
        if times != sorted(times):
            rows = _from_tuples(sorted(zip(*rows, strict=True), key=itemgetter(0)))
            self.reordered = True
        if rows.times_us[0] < self._latest:
            self._run_starts.append(self._spool.count)
            self.reordered = True
        self._latest = rows.times_us[-1]
        self._spool.append(rows)

    def _run(self, start: int, stop: int) -> Iterator[tuple[float, float, int]]:
        for at in range(start, stop, _MERGE_ROWS):
            yield from zip(*self._spool.read(at, min(at + _MERGE_ROWS, stop)), strict=True)


def _from_tuples(rows: list[tuple[float, float, int]]) -> Rows:
    times, service, classes = zip(*rows, strict=True)
    return Rows(array("d", times), array("d", service), array("H", classes))
