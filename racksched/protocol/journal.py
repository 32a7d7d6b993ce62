"""The layout of a server's journal, which the Python and the C servers both write."""

import struct
from enum import IntEnum

# What happened, the packet's type, the client ID, the request ID, the step, and the time.
LINE = struct.Struct("<BBHIBd")
LINE_SIZE = LINE.size


class Happened(IntEnum):
    """What a line says: a packet came, or its request was handed back, started or answered."""

    RECEIVED = 0
    HANDED_BACK = 1
    STARTED = 2
    ANSWERED = 3
