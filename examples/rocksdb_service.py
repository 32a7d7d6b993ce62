"""RocksDB as a service. A request is an operation's letter and the first key's number."""

import hashlib
import random
import tempfile
from collections.abc import Awaitable, Callable
from functools import cache
from itertools import islice
from typing import Any

from racksched import Request
from racksched.errors import require_extra

require_extra("rocksdict", "rocksdb")

OBJECTS = 10_000
GET_OBJECTS = 60
SCAN_OBJECTS = 5_000
_GET_STRIDE = 151
_BETWEEN_CHECKPOINTS = 500

Call = Callable[[bytes], Awaitable[bytes]]


def _key(number: int) -> bytes:
    return (number % OBJECTS).to_bytes(4)


@cache
def _values() -> list[bytes]:
    return [hashlib.sha256(_key(number)).digest()[:8] for number in range(OBJECTS)]


@cache
def _database() -> Any:
    from rocksdict import Options, Rdict

    # Kept in the memtable, as the paper kept it in memory; the open files outlive their folder.
    with tempfile.TemporaryDirectory(prefix="racksched-rocksdb-") as folder:
        database = Rdict(folder, Options(raw_mode=True))
        for number, value in enumerate(_values()):
            database[_key(number)] = value
    return database


async def handle(request: Request) -> bytes:
    """GET answers with its values, and SCAN with a digest of its own."""
    operation, first = request.payload[:1], int.from_bytes(request.payload[1:5])
    if operation == b"G":
        return b"".join(_database()[[_key(first + n * _GET_STRIDE) for n in range(GET_OBJECTS)]])
    if operation != b"S":
        raise ValueError(f"unknown operation {operation!r}")
    digest, values = hashlib.sha256(), _database().values(from_key=_key(first))
    for _ in range(SCAN_OBJECTS // _BETWEEN_CHECKPOINTS):
        digest.update(b"".join(islice(values, _BETWEEN_CHECKPOINTS)))
        await request.checkpoint()
    return digest.digest()


async def get(call: Call, rng: random.Random) -> None:
    first = rng.randrange(OBJECTS)
    expected = (_values()[(first + n * _GET_STRIDE) % OBJECTS] for n in range(GET_OBJECTS))
    if await call(b"G" + _key(first)) != b"".join(expected):
        raise ValueError(f"GET from {first} gave wrong values")


async def scan(call: Call, rng: random.Random) -> None:
    first = rng.randrange(OBJECTS - SCAN_OBJECTS)
    expected = hashlib.sha256(b"".join(_values()[first : first + SCAN_OBJECTS]))
    if await call(b"S" + _key(first)) != expected.digest():
        raise ValueError(f"SCAN from {first} gave wrong values")
