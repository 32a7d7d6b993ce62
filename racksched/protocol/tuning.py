"""The figures behind retries, refusals and leaving, which the Python and the C ends share."""

# Each wait for an answer is this much longer than the last, up to a limit, give or take a share.
BACK_OFF = 1.5
MAX_BACK_OFF = 3.0
JITTER = 0.25

# A client earns retries mostly by getting answers, so a rack in trouble is sent few.
BUDGET = 500.0
EARNED_BY_CALL = 0.1
EARNED_BY_ANSWER = 0.5
EARNED_EACH_SECOND = 20.0
# A retry that is answered within this share of `retry` mended a loss, and is given back.
PROMPT = 0.25

# Up to this many packets, resending them all is cheaper than first asking which are missing.
FEW_PACKETS = 4

# Shares of a request's time left. If it is expected to need more than the first, the server stops
# time-slicing, which would make every request late; more than the second, and one is refused.
STRAINED = 0.5
HOPELESS = 0.9
COST_MEMORY = 16  # requests over which a queue's mean service time is taken

# A server that finds this many packets waiting is short of processor time. It hands none back,
# since that costs more of the same, and a rack that had fallen behind would never catch up.
CROWDED = 8

# What a refusal's payload says. An empty one means that the queue is full.
REFUSED_DEADLINE = "it would be too late"
REFUSED_LEAVING = "the server is leaving"

# A leaving server stays until it has heard no request for the longer of these.
LINGER_HEARTBEATS = 3
LINGER_RETRIES = 2

MAX_RECORDS = 200_000
MAX_BYTES = 64 << 20

# A load generator's requests that are this late when the run ends were not offered. Its longest
# stall, up to a limit, is forgiven twice: once for the stall, and once for catching up.
GRACE = 0.1
MAX_STALL = 2.0
