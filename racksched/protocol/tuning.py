"""The figures behind retries, refusals, buffers and leaving, which the Python and C ends share.

Each becomes a macro in `wire.h`: `BACK_OFF` is `RS_BACK_OFF` there. Times are seconds.
"""

# Each wait for an answer is BACK_OFF times the last, up to MAX_BACK_OFF times the rack's `retry`,
# and is then made longer or shorter by a random share of up to JITTER.
BACK_OFF = 1.5
MAX_BACK_OFF = 3.0
JITTER = 0.25

# A client has a budget of retries, which it refills mostly by getting answers. So a rack that is
# in trouble is sent few.
BUDGET = 500.0
EARNED_BY_CALL = 0.1
EARNED_BY_ANSWER = 0.5
EARNED_EACH_SECOND = 20.0
# A retry that is answered within this share of `retry` has mended a loss, and costs nothing.
PROMPT = 0.25

# Up to this many packets, resending them all is cheaper than first asking which are missing.
FEW_PACKETS = 4

# These are shares of the time that a new request has left. If it is expected to need more than
# STRAINED, the server stops time-slicing, which would make every request late. If it needs more
# than HOPELESS, one request is refused.
STRAINED = 0.5
HOPELESS = 0.9
COST_MEMORY = 16  # a queue's mean service time is over about this many requests

# An end reads up to BATCH packets at once. A server that finds CROWDED of them waiting is short of
# processor time, and hands none of them back. That would take more of the same, and a rack that
# had fallen behind would never catch up.
BATCH = 32
CROWDED = 8
# A client whose program has been busy reads its replies before it acts on a timer. This many
# batches are more than a socket holds, so the limit only keeps a flood from starving the timers.
CATCH_UP_BATCHES = 2048

# What a refusal's payload says. An empty one means that the queue is full.
REFUSED_DEADLINE = "it would be too late"
REFUSED_LEAVING = "the server is leaving"
TOO_LONG_FOR_PATH = "a reply of %d bytes is over this path's limit of %d"

# A server that is leaving stays until it has heard no request for the longer of these.
LINGER_HEARTBEATS = 3
LINGER_RETRIES = 2

# A server keeps this many answers and bytes of them, and as many again of unfinished requests.
# Each packet of those counts for PIECE_OVERHEAD more than its size, so that tiny ones add up too.
MAX_RECORDS = 200_000
MAX_BYTES = 64 << 20
PIECE_OVERHEAD = 128

ALWAYS_FITS = 128  # a message of this many bytes needs no look at the path's MTU
MTU_MEMORY = 0.01  # how long the kernel's word on an MTU is trusted

# The socket buffers that an end asks for. The one for sending is small enough that it fills, and
# makes the sender wait, before a card's queue of 1,000 packets overflows and drops some.
RECEIVE_BUFFER = 4 << 20
SEND_BUFFER = 512 << 10
SMALL_BUFFER = (
    f"the kernel grants a socket %d of the {RECEIVE_BUFFER} bytes of receive buffer that it asks "
    f"for, so bursts may be dropped; run: sudo sysctl -w net.core.rmem_max={RECEIVE_BUFFER}"
)
# While its send buffer is full, an end tries again every SEND_PAUSE. It drops packets only once
# none has left for SEND_PATIENCE.
SEND_PAUSE = 0.001
SEND_PATIENCE = 0.25

# A load generator's requests that are this late when the run ends were not offered. Its longest
# stall, up to a limit, is forgiven twice: once for the stall, and once for catching up.
GRACE = 0.1
MAX_STALL = 2.0
