"""The errors that users see. Each message says what is wrong, where, and what to do."""

import difflib
from collections.abc import Iterable
from importlib.util import find_spec

_LONGEST_QUOTE = 60
_MOST_NAMES_LISTED = 24


class RackSchedError(Exception):
    """Something ran and failed. The command line exits 1."""


class InputError(RackSchedError, ValueError):
    """A file, flag or argument is wrong. The command line exits 2."""


class CallError(RackSchedError):
    """A request got no result."""


class DeadlineExceeded(CallError, TimeoutError):
    """No answer came in time. The request may still have run."""


class Overloaded(CallError):
    """The server refused the request without running it."""


class HandlerError(CallError):
    """The server's handler raised."""


def quoted(text: str) -> str:
    """Quote a user's text, made safe and short enough for a one-line message."""
    return repr(text if len(text) <= _LONGEST_QUOTE else text[: _LONGEST_QUOTE - 3] + "...")


def unknown_name(kind: str, name: str, valid: Iterable[str]) -> str:
    """Return the message for a `name` that is not among the `valid` ones of its `kind`."""
    names = list(valid)
    close = difflib.get_close_matches(name.lower()[:_LONGEST_QUOTE], names, n=1)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    listed = ", ".join(names[:_MOST_NAMES_LISTED])
    if len(names) > _MOST_NAMES_LISTED:
        listed += ", ..."
    remedy = f"choose from {listed}" if names else "the rack file defines none"
    return f"unknown {kind} {quoted(name)}{hint}; {remedy}"


def require_extra(module: str, extra: str) -> None:
    """Raise RackSchedError, naming the package's `extra` to install, if `module` is missing."""
    if find_spec(module) is None:
        raise RackSchedError(
            f'this needs {module}; in your clone of RackSched run: pip install ".[{extra}]"'
        )
