"""The wire format. One layout feeds the P4 header, the codec, the Scapy layer and Wireshark."""

import math
import struct
from dataclasses import dataclass, field, fields
from enum import IntEnum
from operator import attrgetter
from typing import Any

VERSION = 1
FLAG_IDLE = 0x01
FLAG_LEAVING = 0x02  # from a server: send me nothing new
FLAG_DEADLINE = 0x04  # on a hand-back: `load` is still the deadline, not an older server's load
FLAG_SELECTIVE = 0x08  # on a retry: deal only in what is missing; on a reply: this server can
FLAG_COUNTED = 0x80  # from a server: `load` is the requests that it holds, less its latest stamp
MAX_LOAD = 0xFFFF
PER_WORKER_SCALE = 256  # idle-first reports load for each worker, in 256ths
# Leaves room for tunnel headers in a 1500-byte frame, since BMv2 does not fragment.
PACKET_PAYLOAD = 1400
MAX_PACKETS = 128
MAX_PAYLOAD = PACKET_PAYLOAD * MAX_PACKETS
MAX_STEPS = 255
WANTED_WINDOW = 32  # packets of a reply that one selective retry can name
RECEIPT_SIZE = MAX_PACKETS // 8
# A deadline is this bit, a five-bit shift and ten bits of microseconds. Alone it means "now".
DEADLINE_STATED = 0x8000
DEADLINE_DIGITS = 10


class PacketType(IntEnum):
    """Clients send 1 to 3 and servers 4 to 7, so the switch tells them apart by one bit."""

    FIRST = 1
    LATER = 2
    RETRY = 3
    REPLY = 4
    REPLY_KEEP = 5
    REPORT = 6
    HAND_BACK = 7


class Status(IntEnum):
    OK = 0
    ERROR = 1
    OVERLOADED = 2
    EXPIRED = 3  # only for a request that stated a deadline
    RECEIPT = 4  # only for a selective retry; the payload has a bit for each packet held


def _bits(width: int, meaning: str, default: int = 0) -> Any:
    return field(default=default, metadata={"bits": width, "meaning": meaning})


@dataclass(slots=True)
class Header:
    """Follows the UDP or TCP header, in network byte order."""

    version: int = _bits(8, "wire format version", VERSION)
    type: int = _bits(8, "packet type", PacketType.FIRST)
    flags: int = _bits(8, "bit 0: the worker that finished is idle; the manual has the rest")
    status: int = _bits(8, "a reply's outcome")
    service: int = _bits(8, "position in the rack's services, from 0")
    locality: int = _bits(8, "position in the rack's localities, from 1; 0 is anywhere")
    queue: int = _bits(8, "position in the rack's queues, from 0")
    hand_backs: int = _bits(8, "times that a server gave this request back")
    client_id: int = _bits(16, "never 0", 1)
    load: int = _bits(16, "the sending server's load in this queue")
    request_id: int = _bits(32, "unique for its client")
    packet_index: int = _bits(16, "position in the request or reply, from 0")
    packet_count: int = _bits(16, "packets in the request or reply", 1)
    step_index: int = _bits(8, "position among requests that share this ID, from 0")
    step_count: int = _bits(8, "requests that share this ID", 1)
    client_port: int = _bits(16, "set by servers: the client's L4 port")
    client_address: int = _bits(32, "set by servers: the client's IPv4 address")


@dataclass(frozen=True)
class Field:
    name: str
    bits: int
    default: int
    meaning: str


FIELDS = tuple(
    Field(each.name, each.metadata["bits"], getattr(Header(), each.name), each.metadata["meaning"])
    for each in fields(Header)
)
ENUMS: dict[str, type[IntEnum]] = {"type": PacketType, "status": Status}

_NAMES = tuple(each.name for each in FIELDS)
_STRUCT = struct.Struct("!" + "".join({8: "B", 16: "H", 32: "I"}[each.bits] for each in FIELDS))
_values = attrgetter(*_NAMES)
HEADER_SIZE = _STRUCT.size
_TYPES = frozenset(map(int, PacketType))


class MalformedPacket(ValueError):
    """Bytes that are not a RackSched packet. Receivers count and drop these."""


def encode(header: Header, payload: bytes = b"") -> bytes:
    return _STRUCT.pack(*_values(header)) + payload


def copy(header: Header) -> Header:
    return Header(*_values(header))


def decode(data: bytes) -> tuple[Header, bytes]:
    if len(data) < HEADER_SIZE:
        raise MalformedPacket(f"{len(data)} bytes are too few for the {HEADER_SIZE}-byte header")
    header = Header(*_STRUCT.unpack_from(data))
    payload = data[HEADER_SIZE:]
    validate(header, payload)
    return header, payload


def validate(header: Header, payload: bytes) -> None:
    if header.version != VERSION:
        raise MalformedPacket(f"version {header.version} is not {VERSION}")
    if header.type not in _TYPES:
        raise MalformedPacket(f"type {header.type} is unknown")
    if not header.packet_index < header.packet_count <= MAX_PACKETS:
        raise MalformedPacket(f"there is no packet {header.packet_index} of {header.packet_count}")
    if header.step_index >= header.step_count:
        raise MalformedPacket(f"there is no step {header.step_index} of {header.step_count}")
    if len(payload) > PACKET_PAYLOAD:
        raise MalformedPacket(f"the payload is longer than {PACKET_PAYLOAD} bytes")


def encode_deadline(seconds: float) -> int:
    """The time left, for a request's `load`. Rounded up, so no server gives up too soon."""
    micros = math.ceil(seconds * 1e6) if 0 < seconds < 1e6 else 0 if seconds <= 0 else 10**12
    shift = (micros >> DEADLINE_DIGITS).bit_length()
    digits = -(-micros >> shift)
    if digits >> DEADLINE_DIGITS:
        shift, digits = shift + 1, digits >> 1
    return DEADLINE_STATED | shift << DEADLINE_DIGITS | digits


def time_left(header: Header) -> float:
    """Seconds until a request's caller gives up; infinite if it did not say."""
    overwritten = header.type == PacketType.HAND_BACK and not header.flags & FLAG_DEADLINE
    if overwritten or header.load < DEADLINE_STATED:
        return math.inf
    shift, digits = divmod(header.load - DEADLINE_STATED, 1 << DEADLINE_DIGITS)
    return (digits << shift) / 1e6


def split(payload: bytes, at_least: int = 1, room: int = PACKET_PAYLOAD) -> list[bytes]:
    """Cut a payload into even pieces of at most `room` bytes."""
    if at_least == 1 and len(payload) <= room:
        return [payload]
    count = max(at_least, -(-len(payload) // room))
    size = -(-len(payload) // count)
    return [payload[index * size : (index + 1) * size] for index in range(count)]


class Reassembly:
    """Collects one request's or reply's packets, in any order and with repeats."""

    __slots__ = ("_count", "_pieces", "size")

    def __init__(self, count: int) -> None:
        self.size = 0
        self._count = count
        self._pieces: dict[int, bytes] = {}

    @property
    def held(self) -> int:
        """A bit for each packet that is in."""
        return sum(1 << index for index in self._pieces)

    @property
    def missing(self) -> int:
        return (1 << self._count) - 1 - self.held

    def add(self, header: Header, piece: bytes) -> bytes | None:
        """Return the whole payload once the last missing piece is in."""
        if header.packet_count != self._count:
            return None
        self.size += len(piece) - len(self._pieces.get(header.packet_index, b""))
        self._pieces[header.packet_index] = piece
        if len(self._pieces) < self._count:
            return None
        return b"".join(self._pieces[index] for index in range(self._count))
