"""Writes and reads a server's record of what reached it, from which the testbed judges a run.

`protocol.journal` has the layout, which the servers in C write too.
"""

import time
from pathlib import Path
from typing import NamedTuple

from racksched.protocol import wire
from racksched.protocol.journal import LINE, LINE_SIZE
from racksched.protocol.journal import Happened as Happened


class Line(NamedTuple):
    """One thing that happened to one request, at a time on the monotonic clock."""

    happened: int
    packet_type: int
    client_id: int
    request_id: int
    step: int
    time: float


class Journal:
    """Appends to the journal at `path`. An `Agent` takes one as its `journal`."""

    def __init__(self, path: Path) -> None:
        # Unbuffered, so that it is whole even if the server is killed.
        self._file = path.open("ab", buffering=0)

    def __call__(self, happened: Happened, header: wire.Header) -> None:
        """Append a line about this packet's request."""
        key = header.client_id, header.request_id, header.step_index
        self._file.write(LINE.pack(happened, header.type, *key, time.monotonic()))


def read_journal(path: Path) -> list[Line]:
    """Return a journal's whole lines, or none if there is no such file."""
    data = path.read_bytes() if path.exists() else b""
    lines = LINE.iter_unpack(memoryview(data)[: len(data) - len(data) % LINE_SIZE])
    # A native server reserves space ahead, which reads as lines with no time.
    return [Line._make(line) for line in lines if line[-1]]
