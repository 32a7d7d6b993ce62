"""Streams a trace: a CSV with a row for each request, from the simulator or the testbed.

A trace can be read back as a file of arrivals or of service times.
"""

import csv
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from racksched.base.output import check_writable
from racksched.errors import InputError
from racksched.model.trace import TraceRow

COLUMNS = ("start_us", "end_us", "latency_us", "service_us", "class", "server", "outcome")


def check_trace_path(path: Path, force: bool = False) -> None:
    """Raise `InputError` if `path` cannot be written, or holds something other than a trace."""
    check_writable(path, (b"",) if force else (",".join(COLUMNS[:5]).encode(),))


@contextmanager
def trace_file(path: Path, force: bool = False) -> Iterator[Callable[[Iterable[TraceRow]], None]]:
    """Yield a function that adds rows. The file takes its name only once it is whole."""
    check_trace_path(path, force)
    is_stream = path.exists() and not path.is_file()
    draft = path if is_stream else path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("w", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(COLUMNS)
            yield lambda rows: writer.writerows(map(_cells, rows))
        draft.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; choose another place") from None
    finally:
        if not is_stream:
            draft.unlink(missing_ok=True)


def _cells(row: TraceRow) -> tuple[str, ...]:
    start, end, service, *rest = row
    latency = f"{end - start:.3f}" if row.outcome == "completed" else ""
    # Work of under a nanosecond must not be rounded to none, or it could not be read back.
    service = max(service, 0.001) if service else 0.0
    return f"{start:.3f}", f"{end:.3f}", latency, f"{service:.3f}", *rest
