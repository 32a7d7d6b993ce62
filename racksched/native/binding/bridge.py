"""Python's side of bridge.c, which has the comment for each function."""

from collections.abc import Callable, Iterator
from ctypes import byref, c_bool, c_char_p, c_double, c_uint32, c_void_p
from functools import partial
from typing import Any

from racksched.errors import RackSchedError
from racksched.native.binding import loader, structs

_EVENT = structs.packing(structs.Event)


class Bridge:
    """One engine in C. Raises RackSchedError if it cannot be made.

    A job is a number, which is good until it is finished or an event says that it was dropped.
    `poll`, `finish` and `checkpoint` return how many `events` they left.
    """

    def __init__(self, settings: structs.Settings, server: structs.Server) -> None:
        most_jobs = settings.queue_count * (settings.max_queue + server.workers)
        events = (structs.Event * (most_jobs + 3 * server.workers))()
        self.mailbox = structs.Mailbox(events=events)
        self.payloads = memoryview(self.mailbox.payloads).cast("B")
        self._events = memoryview(events).cast("B")
        self._in_use_by_c = settings, server
        open_bridge = _function("open", c_void_p, c_void_p, c_void_p, c_void_p)
        if not (own := open_bridge(byref(settings), byref(server), byref(self.mailbox))):
            raise RackSchedError("cannot start the server: out of memory or file descriptors")

        def method(name: str, result: Any, *arguments: Any) -> Any:
            return partial(_function(name, result, c_void_p, *arguments), own)

        self.poll: Callable[[], int] = method("poll", c_uint32)
        self.finish: Callable[[int, int, bytes, int], int] = method(
            "finish", c_uint32, c_void_p, c_uint32, c_char_p, c_uint32
        )
        self.checkpoint: Callable[[int], int] = method("checkpoint", c_uint32, c_void_p)
        self.slice_left: Callable[[int], float] = method("slice_left", c_double, c_void_p)
        self.used: Callable[[int], float] = _function("used", c_double, c_void_p)
        self.leave: Callable[[], bool] = method("leave", c_bool)
        self.close: Callable[[], None] = method("close", None)

    def events(self, count: int) -> Iterator[tuple[int, ...]]:
        """Yield the fields of each `Event`. They are good until the next call into C."""
        return _EVENT.iter_unpack(self._events[: count * _EVENT.size])


def _function(name: str, result: Any, *arguments: Any) -> Any:
    function = loader.load()[f"rs_bridge_{name}"]
    function.restype, function.argtypes = result, arguments
    return function
