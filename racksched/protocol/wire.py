"""The wire format: the header that follows UDP or TCP, and how a message is cut into packets.

The one layout here feeds the P4 header, the C struct, this codec, the Scapy layer and the Wireshark
dissector. docs/wire-format.md says how the fields are used.
"""

import math
import struct
from dataclasses import dataclass, field, fields
from enum import IntEnum
from operator import attrgetter
from typing import Any

VERSION = 1

FLAG_IDLE = 0x01  # on a reply: the worker that finished found nothing else to do
FLAG_LEAVING = 0x02  # from a server: send me nothing new
FLAG_DEADLINE = 0x04  # on a hand-back: `load` is still the deadline, not an older server's load
FLAG_SELECTIVE = 0x08  # on a retry: deal only in what is missing; on a reply: this server can
FLAG_NUMBERED = 0x10  # on a reply of several packets: `client_port` numbers its execution
FLAG_COUNTED = 0x80  # from a server: `load` is the requests that it holds, less its latest stamp

MAX_LOAD = 0xFFFF
PER_WORKER_SCALE = 256  # under idle-first, a load is the requests for each worker, in 256ths
# This leaves room for a tunnel's headers in a 1,500-byte frame, since the switch drops fragments.
PACKET_PAYLOAD = 1400
MAX_PACKETS = 128  # in one request or reply
MAX_PAYLOAD = PACKET_PAYLOAD * MAX_PACKETS
MAX_STEPS = 255
WANTED_WINDOW = 32  # packets of a reply that one selective retry can name
RECEIPT_SIZE = MAX_PACKETS // 8
# A retry's `hand_backs` is this bit and a count of the call's retries. No real count has the bit.
ATTEMPT_MARK = 0x80
# A deadline is this bit, a five-bit shift and ten bits of microseconds. Alone it means "now".
DEADLINE_STATED = 0x8000
DEADLINE_DIGITS = 10
LONGEST_DEADLINE = 1e6  # seconds


class PacketType(IntEnum):
    """What a packet is. Clients send 1 to 3 and servers 4 to 7, so one bit tells them apart."""

    FIRST = 1  # the first packet of a request's first step, which the switch schedules
    LATER = 2  # any other first copy of a request's packet
    RETRY = 3  # a repeat, or a cancellation
    REPLY = 4  # the last packet of the last reply, which frees the switch's entry
    REPLY_KEEP = 5  # any other packet of a reply, or a receipt
    REPORT = 6  # a heartbeat, with the server's load
    HAND_BACK = 7  # a request that a busy server gives back, to be scheduled again


class Status(IntEnum):
    """How a request ended."""

    OK = 0
    ERROR = 1  # the handler failed, and the payload says why
    OVERLOADED = 2  # it was refused without running
    EXPIRED = 3  # its deadline passed, or it was cancelled; only for a request that stated one
    RECEIPT = 4  # it has not ended: this answers a selective retry with the packets that are in


def _bits(width: int, meaning: str, default: int = 0) -> Any:
    return field(default=default, metadata={"bits": width, "meaning": meaning})


@dataclass(slots=True)
class Header:
    """The 28 bytes at the start of every packet's payload, in network byte order."""

    version: int = _bits(8, "wire format version", VERSION)
    type: int = _bits(8, "packet type", PacketType.FIRST)
    flags: int = _bits(8, "idle, leaving, deadline, selective, numbered; bit 7: counted")
    status: int = _bits(8, "a reply's outcome")
    service: int = _bits(8, "position in the rack's services, from 0")
    locality: int = _bits(8, "position in the rack's localities, from 1; 0 is anywhere")
    queue: int = _bits(8, "position in the rack's queues, from 0")
    hand_backs: int = _bits(8, "times this request was given back; from 128, a retry's number")
    client_id: int = _bits(16, "from the rack file; never 0", 1)
    load: int = _bits(16, "a reply's or report's load; a request's deadline")
    request_id: int = _bits(32, "not reused by its client within max_age")
    packet_index: int = _bits(16, "position in the request or reply, from 0")
    packet_count: int = _bits(16, "packets in the request or reply", 1)
    step_index: int = _bits(8, "position among requests that share this ID, from 0")
    step_count: int = _bits(8, "requests that share this ID", 1)
    client_port: int = _bits(16, "the client's port; or a stamp, first wanted packet or execution")
    client_address: int = _bits(32, "the client's IPv4 address; or a mask of wanted packets")


@dataclass(frozen=True)
class Field:
    """One of the header's fields, as the generators of P4, C and Lua take it."""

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
    """Return a packet's bytes."""
    return _STRUCT.pack(*_values(header)) + payload


def copy(header: Header) -> Header:
    """Return a copy of a header, several times faster than `dataclasses.replace` would."""
    return Header(*_values(header))


def decode(data: bytes) -> tuple[Header, bytes]:
    """Return a packet's header and payload, or raise MalformedPacket."""
    if len(data) < HEADER_SIZE:
        raise MalformedPacket(f"{len(data)} bytes are too few for the {HEADER_SIZE}-byte header")
    header = Header(*_STRUCT.unpack_from(data))
    payload = data[HEADER_SIZE:]
    validate(header, payload)
    return header, payload


def validate(header: Header, payload: bytes) -> None:
    """Raise MalformedPacket unless a packet's fields agree with each other and the format."""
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
    """Return the `load` for a request with `seconds` left, rounded up and never down."""
    micros = math.ceil(min(seconds, LONGEST_DEADLINE) * 1e6) if seconds > 0 else 0
    shift = (micros >> DEADLINE_DIGITS).bit_length()
    digits = (micros + (1 << shift) - 1) >> shift
    if digits >> DEADLINE_DIGITS:  # rounding up has carried into one more bit
        shift, digits = shift + 1, digits >> 1
    return DEADLINE_STATED | shift << DEADLINE_DIGITS | digits


def time_left(header: Header) -> float:
    """Return the seconds until a request's caller gives up, or infinity if it did not say."""
    # A server that knows no deadlines writes its own load over one when it hands a request back.
    overwritten = header.type == PacketType.HAND_BACK and not header.flags & FLAG_DEADLINE
    if overwritten or header.load < DEADLINE_STATED:
        return math.inf
    shift, digits = divmod(header.load - DEADLINE_STATED, 1 << DEADLINE_DIGITS)
    return (digits << shift) / 1e6


def split(payload: bytes, at_least: int = 1, room: int = PACKET_PAYLOAD) -> list[bytes]:
    """Cut a payload into `at_least` even pieces, or more if that keeps each within `room` bytes."""
    if at_least == 1 and len(payload) <= room:
        return [payload]
    count = max(at_least, math.ceil(len(payload) / room))
    size = math.ceil(len(payload) / count)
    return [payload[index * size : (index + 1) * size] for index in range(count)]


class Reassembly:
    """Collects the `count` packets of one request or reply, in any order and with repeats."""

    __slots__ = ("_pieces", "count", "held", "size")

    def __init__(self, count: int) -> None:
        self.count = count
        self.size = 0  # bytes so far
        self.held = 0  # a bit for each packet that is in
        self._pieces: dict[int, bytes] = {}

    @property
    def missing(self) -> int:
        """A bit for each packet that is not in."""
        return (1 << self.count) - 1 - self.held

    @property
    def is_whole(self) -> bool:
        """Whether every packet is in."""
        return len(self._pieces) == self.count

    def contradicts(self, index: int, piece: bytes) -> bool:
        """Tell whether packet `index` is in already, with other bytes than these."""
        return self._pieces.get(index, piece) != piece

    def add(self, header: Header, piece: bytes) -> bytes | None:
        """Return the payload if it is now whole. A repeat, or another count's piece, is ignored."""
        if header.packet_count != self.count:
            return None
        if header.packet_index not in self._pieces:
            self._pieces[header.packet_index] = piece
            self.size += len(piece)
            self.held |= 1 << header.packet_index
        if not self.is_whole:
            return None
        return b"".join(self._pieces[index] for index in range(self.count))
