"""P4Runtime's numbers and refusals."""

from racksched.base.p4runtime import code_pb2


class Refusal(Exception):
    def __init__(self, code: int, message: str) -> None:
        super().__init__(message)
        self.code = code


def invalid(message: str) -> Refusal:
    return Refusal(code_pb2.INVALID_ARGUMENT, message)


def unimplemented(what: str) -> Refusal:
    return Refusal(code_pb2.UNIMPLEMENTED, f"this switch does not support {what}")


def number(data: bytes, width: int) -> int:
    if not data or (value := int.from_bytes(data)) >> width:
        raise Refusal(code_pb2.OUT_OF_RANGE, f"a value is empty, or does not fit {width} bits")
    return value


def shortest(value: int) -> bytes:
    return value.to_bytes(max(1, -(-value.bit_length() // 8)))
