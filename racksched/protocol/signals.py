"""Tells an exit that a signal asked for from one that a user's code raised.

A handler's `sys.exit` must fail only its own request, but Ctrl-C must stop the server, even when it
lands in the middle of a handler.
"""

import signal
import traceback
from functools import partial


def is_from_signal(error: BaseException) -> bool:
    """Tell whether a signal's handler raised `error`, inside whatever code it interrupted."""
    if not isinstance(error, SystemExit | KeyboardInterrupt):
        return False
    handlers = [signal.getsignal(number) for number in signal.valid_signals()]
    if isinstance(error, KeyboardInterrupt) and signal.default_int_handler in handlers:
        return True  # that handler is built in, so it leaves no frame in the traceback
    functions = [each.func if isinstance(each, partial) else each for each in handlers]
    codes = [getattr(each, "__code__", None) for each in functions]
    return any(frame.f_code in codes for frame, _ in traceback.walk_tb(error.__traceback__))
