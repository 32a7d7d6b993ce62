"""Numbers that the generated program and the controller must agree on."""

from enum import IntEnum

# Goes up when a controller could no longer drive the program that an earlier release made.
REVISION = 2
CONTROL_ETHERTYPE = 0x88B5  # set aside by IEEE 802 for local experiments
SLOT_FREE = 0x1_0000  # in a slot's owner word, above the client ID
BITMAP_WORD_BITS = 64
SCAN_WORDS = 32
SCAN_SLOTS = BITMAP_WORD_BITS * SCAN_WORDS
MAX_HAND_BACKS = 16
RESULT_BITS = 3

# After the Ethernet header, and followed by a RackSched header.
CONTROL_FIELDS = (
    ("op", 8, "what to do"),
    ("stage", 8, "which ReqTable stage, from 1"),
    ("value", 16, "the answer: a server or a load"),
    ("index", 32, "which slot, bitmap word or load"),
)


class ControlOp(IntEnum):
    RECLAIM = 1
    # The rest are for v1model, whose registers P4Runtime cannot read.
    SCAN = 2
    READ_SLOT = 3
    READ_LOAD = 4


class Result(IntEnum):
    """What a server's packet tells of its work. Each server has a count of each."""

    NONE = 0
    HEARTBEAT = 1
    SERVED = 2
    FAILED = 3
    REFUSED = 4
    EXPIRED = 5
    HANDED_BACK = 6


class Event(IntEnum):
    """What became of a packet. Each is counted once."""

    OTHER = 0
    FIRST = 1
    LATER = 2
    RETRY = 3
    REPLY = 4
    REPORT = 5
    HAND_BACK = 6
    OVERFLOW = 7
    REJECTED = 8
    FORGED = 9
    UNROUTABLE = 10
    CONTROL = 11
    RECLAIMED = 12
    RESUBMITTED = 13
