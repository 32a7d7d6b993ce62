"""Names and numbers that the generated program and the controller must agree on.

The templates print these, and the controller imports them, so each is stated once.
"""

from enum import IntEnum, IntFlag
from typing import NamedTuple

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

IP_PROTOCOLS = {"udp": 17, "tcp": 6}
KERNEL_PORT = 509  # on a host, where every frame goes that is not a service's

# After the Ethernet header, and followed by a RackSched header.
CONTROL_FIELDS = (
    ("op", 8, "what to do"),
    ("stage", 8, "which ReqTable stage, from 1"),
    ("value", 16, "the answer: a server or a load"),
    ("index", 32, "which slot, bitmap word or load"),
)


class Field(NamedTuple):
    """One field of a record that the switch keeps."""

    name: str
    bits: int
    meaning: str = ""


# A slot of the ReqTable in a program with flows. Its control packets end with these fields too.
ENTRY_FIELDS = (
    Field("request_id", 64, "the request's ID, and above it a stock client's address"),
    Field("owner", 24, "a tag, and then the client's ID or its port"),
    Field("state", 8, "the bits below; 0 once the request has ended"),
    Field("server", 16),
    Field("port", 16, "on a host, its translated port"),
    Field("position", 16, "its place in the window of counted requests"),
    Field("cost", 8, "what it added to its server's load"),
    Field("unanswered", 8, "on a host, copies of the request that have had no reply"),
    Field("acknowledged", 32, "after a FIN, how much its sender has, or must have, received"),
)
FLOW_CLASS_BITS = 5
# The most of a stock service's latest requests that can be counted. It is the same in every
# program, so that a running switch can hand its counts to the next one.
WINDOW_BITS = 14
STOCK_TAG = 0x80  # with the flow class, the top byte of a stock entry's owner
# In a control packet's `value`: READ_SLOT is to clear ACTIVE, or RECLAIM is to disregard it.
CLEAR_ACTIVE = 1
EVEN_IF_ACTIVE = 1


class EntryState(IntFlag):
    """The bits of an entry's `state`. Only stock entries use any but LIVE."""

    LIVE = 0x01
    ACTIVE = 0x02  # made, or used by an established connection, since the sweep last cleared this
    ACCEPTED = 0x04  # the server has answered
    ESTABLISHED = 0x08  # the TCP handshake is complete
    CLIENT_FIN = 0x10
    SERVER_FIN = 0x20
    COUNTED = 0x40  # it was counted against its server, and has not been counted out since


class ControlOp(IntEnum):
    """What the controller can ask of the switch in a control packet."""

    RECLAIM = 1
    # These three are for v1model, whose registers P4Runtime cannot read.
    SCAN = 2
    READ_SLOT = 3
    READ_LOAD = 4
    # For the counting tree, on every target.
    SET_FREE = 5
    # A stock server's outstanding requests.
    READ_COUNT = 6


class LoadOp(IntEnum):
    """What a packet does with the servers' loads."""

    NONE = 0
    SAMPLE = 1
    REPORT = 2
    ADD = 3
    SUBTRACT = 4
    RECOUNT = 5
    ANSWER = 6  # a stock server has finished a request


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
    # Only a program with flows counts the rest.
    MALFORMED = 16
    FRAGMENT = 17  # of a datagram, other than its first
    ICMP_ERROR = 18
    UNMATCHED = 19  # a reply to a host's translated port that no request of its own has used
    NO_PORT = 20  # a request that a host could give no translated port
