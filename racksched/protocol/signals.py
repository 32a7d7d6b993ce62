"""Tells an exit that a signal asked for from one that a user's code raised."""

import signal
import traceback


def is_from_signal(error: BaseException) -> bool:
    """A signal's handler runs inside whatever code it interrupts, and raises there."""
    if not isinstance(error, SystemExit | KeyboardInterrupt):
        return False
    handlers = [signal.getsignal(number) for number in signal.valid_signals()]
    if isinstance(error, KeyboardInterrupt) and signal.default_int_handler in handlers:
        return True  # which is built in, and leaves no frame
    codes = [getattr(getattr(each, "func", each), "__code__", None) for each in handlers]
    return any(frame.f_code in codes for frame, _ in traceback.walk_tb(error.__traceback__))
