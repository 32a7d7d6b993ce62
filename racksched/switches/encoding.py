"""How P4Runtime writes numbers, and how the service turns a request down."""

from racksched.base.p4runtime import code_pb2


class Refusal(Exception):
    """A request that the switch turns down, with one of gRPC's status codes."""

    def __init__(self, code: int, message: str) -> None:
        super().__init__(message)
        self.code = code


def invalid(message: str) -> Refusal:
    """The refusal of a request that breaks the specification."""
    return Refusal(code_pb2.INVALID_ARGUMENT, message)


def unimplemented(what: str) -> Refusal:
    """The refusal of something that the specification allows, but this switch lacks."""
    return Refusal(code_pb2.UNIMPLEMENTED, f"this switch does not support {what}")


def out_of_range(width: int) -> Refusal:
    """The refusal of a value that a field of `width` bits cannot hold."""
    return Refusal(code_pb2.OUT_OF_RANGE, f"a value is empty, or does not fit {width} bits")


def number(data: bytes, width: int) -> int:
    """Decode an unsigned value. Raises Refusal if it is empty, or needs more than `width` bits."""
    if not data or (value := int.from_bytes(data)) >> width:
        raise out_of_range(width)
    return value


def shortest(value: int) -> bytes:
    """Encode an unsigned value in as few bytes as possible, which is P4Runtime's canonical form."""
    return value.to_bytes(max(1, (value.bit_length() + 7) // 8))
