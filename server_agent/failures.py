"""Whatever a user's code raises or returns, turned into something that its caller can be told."""

import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Failure:
    """An exception as plain text, since it may not survive the way back from another process."""

    reason: str
    trace: str

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        """Describe an exception, even one that cannot be printed."""
        try:
            return cls(
                f"{type(error).__name__}: {error}", "".join(traceback.format_exception(error))
            )
        except BaseException:  # its own __str__ is the user's code too
            return cls(type(error).__name__, "".join(traceback.format_tb(error.__traceback__)))


def guarded(function: Callable[[Any], Any], argument: object) -> Any:
    """Return the function's result, or a `Failure` for anything at all that it raises."""
    try:
        return function(argument)
    except BaseException as error:
        return Failure.of(error)


def as_reply(result: object, limit: int) -> bytes | Failure:
    """Return a handler's result as bytes. Raises TypeError, or ValueError if it is too long."""
    if isinstance(result, Failure):
        return result
    if not isinstance(result, (bytes, bytearray, memoryview)):
        raise TypeError(f"a handler must return bytes, not {type(result).__name__}")
    if len(payload := bytes(result)) > limit:
        raise ValueError(f"a reply of {len(payload)} bytes is over the limit of {limit}")
    return payload


def as_cost(result: Any) -> float:
    """Return a cost function's result as seconds. Raises TypeError or ValueError."""
    if not 0 <= (seconds := float(result)) < float("inf"):
        raise ValueError(f"a cost must be a number of seconds, not {seconds}")
    return seconds
