"""RocksDB as a service, with the paper's two kinds of request: a short GET and a long SCAN.

rocksdb.yaml names the functions. `handle` runs on the servers, and `get` and `scan` in the load
generator. A request is the operation's letter, and the number of the first object in four bytes.
"""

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
_GET_STRIDE = 151  # between a GET's keys, so that they are spread over the database
_BETWEEN_CHECKPOINTS = 500  # objects of a SCAN

Call = Callable[[bytes], Awaitable[bytes]]


def _key(number: int) -> bytes:
    return (number % OBJECTS).to_bytes(4)


@cache
def _values() -> list[bytes]:
    """Return every object's value. Both ends compute them, which is how replies are checked."""
    return [hashlib.sha256(_key(number)).digest()[:8] for number in range(OBJECTS)]


@cache
def _database() -> Any:
    from rocksdict import Options, Rdict

    # The objects all stay in RocksDB's memtable, as the paper kept them in memory. Its files stay
    # open after their folder is deleted, so nothing is left behind however the server ends.
    with tempfile.TemporaryDirectory(prefix="racksched-rocksdb-") as folder:
        database = Rdict(folder, Options(raw_mode=True))
        for number, value in enumerate(_values()):
            database[_key(number)] = value
    return database


async def handle(request: Request) -> bytes:
    """Answer a GET with its values, and a SCAN with a digest of its values."""
    operation, first = request.payload[:1], int.from_bytes(request.payload[1:5])
    if operation == b"G":
        keys = [_key(first + n * _GET_STRIDE) for n in range(GET_OBJECTS)]
        return b"".join(_database()[keys])
    if operation != b"S":
        raise ValueError(f"unknown operation {operation!r}")
    digest, values = hashlib.sha256(), _database().values(from_key=_key(first))
    for _ in range(SCAN_OBJECTS // _BETWEEN_CHECKPOINTS):
        digest.update(b"".join(islice(values, _BETWEEN_CHECKPOINTS)))
        await request.checkpoint()  # where the server can let a GET go first
    return digest.digest()


async def get(call: Call, rng: random.Random) -> None:
    """Make one GET, and raise ValueError if the reply is wrong."""
    first = rng.randrange(OBJECTS)
    expected = (_values()[(first + n * _GET_STRIDE) % OBJECTS] for n in range(GET_OBJECTS))
    if await call(b"G" + _key(first)) != b"".join(expected):
        raise ValueError(f"GET from {first} gave wrong values")


async def scan(call: Call, rng: random.Random) -> None:
    """Make one SCAN, and raise ValueError if the reply is wrong."""
    first = rng.randrange(OBJECTS - SCAN_OBJECTS)
    expected = hashlib.sha256(b"".join(_values()[first : first + SCAN_OBJECTS]))
    if await call(b"S" + _key(first)) != expected.digest():
        raise ValueError(f"SCAN from {first} gave wrong values")
