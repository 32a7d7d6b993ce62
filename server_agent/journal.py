"""A server's own record of what reached it, from which the testbed counts violations."""

import struct
import time
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

from racksched.protocol import wire

_LINE = struct.Struct("<BBHIBd")


class Happened(IntEnum):
    RECEIVED = 0
    HANDED_BACK = 1
    STARTED = 2
    ANSWERED = 3


class Line(NamedTuple):
    happened: int
    packet_type: int
    client_id: int
    request_id: int
    step: int
    time: float


class Journal:
    def __init__(self, path: Path) -> None:
        # Unbuffered, so that it is whole even if the server is killed.
        self._file = path.open("ab", buffering=0)

    def __call__(self, happened: Happened, header: wire.Header) -> None:
        key = header.client_id, header.request_id, header.step_index
        self._file.write(_LINE.pack(happened, header.type, *key, time.monotonic()))


def read_journal(path: Path) -> list[Line]:
    data = path.read_bytes() if path.exists() else b""
    return list(map(Line._make, _LINE.iter_unpack(data[: len(data) - len(data) % _LINE.size])))
