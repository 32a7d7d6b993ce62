"""A selector for asyncio whose time-outs are good to microseconds, with any number of open files.

Neither of Python's will do. `select()` fails on a descriptor above 1,023, and `epoll` rounds every
time-out up to a millisecond, which is longer than most requests.
"""

import ctypes
import select
import selectors

# Python may round epoll's time-out up twice, each time by as much as a millisecond.
_EPOLL_ERROR = 0.002


class _PollFd(ctypes.Structure):
    _fields_ = (("fd", ctypes.c_int), ("events", ctypes.c_short), ("revents", ctypes.c_short))


class _Timespec(ctypes.Structure):
    _fields_ = (("seconds", ctypes.c_long), ("nanoseconds", ctypes.c_long))


class PreciseSelector(selectors.DefaultSelector):
    """Uses epoll, but spends a short wait in `ppoll`, on epoll's own descriptor."""

    def __init__(self) -> None:
        super().__init__()
        # A system with no ppoll has kqueue, which is precise already.
        self._ppoll = getattr(ctypes.CDLL(None), "ppoll", None)
        self._watched = ctypes.byref(_PollFd(self.fileno(), select.POLLIN))
        self._one = ctypes.c_ulong(1)
        self._wait = _Timespec()
        self._wait_pointer = ctypes.byref(self._wait)

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        """Return the files that are ready. A long wait ends early, and asyncio then asks again."""
        if self._ppoll is None or timeout is None or timeout <= 0:
            return super().select(timeout)
        if timeout > 2 * _EPOLL_ERROR:
            return super().select(timeout - _EPOLL_ERROR)
        self._wait.nanoseconds = round(timeout * 1e9)
        if self._ppoll(self._watched, self._one, self._wait_pointer, None) > 0:
            return super().select(0)
        return []
