"""Turns SIGTERM into a graceful stop."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

LEAVING_CHECK = 0.05  # seconds between looks at whether a server is to leave, or has left


@contextmanager
def on_sigterm(leave: Callable[[], object]) -> Iterator[None]:
    """The first SIGTERM calls `leave`. A second does whatever SIGTERM did before."""
    before = signal.getsignal(signal.SIGTERM)
    if threading.current_thread() is not threading.main_thread() or before is None:
        yield
        return

    def handle(*_: object) -> None:
        signal.signal(signal.SIGTERM, before)
        leave()

    signal.signal(signal.SIGTERM, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
