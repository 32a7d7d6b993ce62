"""Names and numbers that the generated program and the controller must agree on.

The templates print these, and the controller imports them, so each is stated once.
"""

from enum import IntEnum

PROGRAM_PREFIX = "RackSched."

# Keys and arguments go in the order that the program declares. A prefix is (value, length).
Key = tuple[int, ...]
Action = tuple[str, tuple[int, ...]]
Entries = dict[Key, Action]

# Goes up when a controller could no longer drive the program that an earlier release made.
REVISION = 2
CONTROL_ETHERTYPE = 0x88B5  # set aside by IEEE 802 for local experiments
SLOT_FREE = 0x1_0000  # in a slot's owner word, above the client ID
BITMAP_WORD_BITS = 64
SCAN_WORDS = 32
SCAN_SLOTS = BITMAP_WORD_BITS * SCAN_WORDS
MAX_HAND_BACKS = 16
RESULT_BITS = 3
# v1model floods to one multicast group. A Tofino has one for each port, of all the other ports.
FLOOD_GROUP = 1
FIRST_FLOOD_GROUP = 1 << 9

# After the Ethernet header, and followed by a RackSched header.
CONTROL_FIELDS = (
    ("op", 8, "what to do"),
    ("stage", 8, "which ReqTable stage, from 1"),
    ("value", 16, "the answer: a server or a load"),
    ("index", 32, "which slot, bitmap word or load"),
)


class ControlOp(IntEnum):
    """What the controller can ask of the switch in a control packet."""

    RECLAIM = 1
    # These three are for v1model, whose registers P4Runtime cannot read.
    SCAN = 2
    READ_SLOT = 3
    READ_LOAD = 4
    # For the counting tree, on every target.
    SET_FREE = 5


class LoadOp(IntEnum):
    """What a packet does with the servers' loads."""

    NONE = 0
    SAMPLE = 1
    REPORT = 2
    ADD = 3
    SUBTRACT = 4
    RECOUNT = 5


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
    FILTERED = 14
    RELAYED = 15
