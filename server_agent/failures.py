"""Whatever a user's code raises or returns, turned into something that its caller can be told."""

import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Failure:
    """Plain text, since an exception may not survive the way back from a thread or a process."""

    reason: str
    trace: str

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        try:
            return cls(
                f"{type(error).__name__}: {error}", "".join(traceback.format_exception(error))
            )
        except BaseException:  # its own __str__ is the user's code too
            return cls(type(error).__name__, "".join(traceback.format_tb(error.__traceback__)))


def guarded(function: Callable[[Any], Any], argument: object) -> Any:
    """The function's result, or a `Failure`."""
    try:
        return function(argument)
    except BaseException as error:
        return Failure.of(error)


def as_reply(result: object, limit: int) -> bytes | Failure:
    if isinstance(result, Failure):
        return result
    if not isinstance(result, (bytes, bytearray, memoryview)):
        raise TypeError(f"a handler must return bytes, not {type(result).__name__}")
    if len(payload := bytes(result)) > limit:
        raise ValueError(f"a reply of {len(payload)} bytes is over the limit of {limit}")
    return payload


def as_cost(result: Any) -> float:
    if not 0 <= (seconds := float(result)) < float("inf"):
        raise ValueError(f"a cost must be a number of seconds, not {seconds}")
    return seconds
