"""The payload of a synthetic request, which only asks its server to take some time.

It is the service time in nanoseconds, in eight bytes. The reply is the server's name.
"""

LONGEST_WORK = 60.0  # seconds
PLANTED_FAULT = "this server was told to fail"


def encode_work(service_us: float) -> bytes:
    """Return the payload that asks for this many microseconds."""
    return round(service_us * 1000).to_bytes(8)


def decode_work(payload: bytes) -> float:
    """Return the seconds that a payload asks for, up to LONGEST_WORK."""
    return min(int.from_bytes(payload[:8]) / 1e9, LONGEST_WORK)
