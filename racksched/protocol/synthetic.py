"""A synthetic request's payload: its service time in nanoseconds, in eight bytes."""

LONGEST_WORK = 60.0
PLANTED_FAULT = "this server was told to fail"


def encode_work(service_us: float) -> bytes:
    return round(service_us * 1000).to_bytes(8)


def decode_work(payload: bytes) -> float:
    """In seconds, and at most a minute."""
    return min(int.from_bytes(payload[:8]) / 1e9, LONGEST_WORK)
