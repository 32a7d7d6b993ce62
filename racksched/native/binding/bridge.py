"""Python's side of bridge.c."""

from collections.abc import Iterator
from ctypes import byref, c_bool, c_char_p, c_double, c_uint32, c_void_p
from functools import partial
from typing import Any

from racksched.errors import RackSchedError
from racksched.native.binding import loader, structs

_EVENT = structs.packing(structs.Event)


class Bridge:
    """Jobs are numbers, each good until it is finished or an event says that it was dropped."""

    def __init__(self, settings: structs.Settings, server: structs.Server) -> None:
        room = settings.queue_count * settings.max_queue + 4 * server.workers + 1
        events = (structs.Event * room)()
        self.mailbox = structs.Mailbox(events=events)
        self.payloads = memoryview(self.mailbox.payloads).cast("B")
        self._events = memoryview(events).cast("B")
        self._in_use_by_c = settings, server
        opened = _function("open", c_void_p, c_void_p, c_void_p, c_void_p)
        if not (own := opened(byref(settings), byref(server), byref(self.mailbox))):
            raise RackSchedError("cannot start the server: out of memory or file descriptors")

        def method(name: str, result: Any, *arguments: Any) -> Any:
            return partial(_function(name, result, c_void_p, *arguments), own)

        self.poll = method("poll", c_uint32)
        self.finish = method("finish", c_uint32, c_void_p, c_uint32, c_char_p, c_uint32)
        self.checkpoint = method("checkpoint", c_uint32, c_void_p)
        self.slice_left = method("slice_left", c_double, c_void_p)
        self.used = _function("used", c_double, c_void_p)
        self.leave = method("leave", c_bool)
        self.close = method("close", None)

    def events(self, count: int) -> Iterator[tuple[int, ...]]:
        """Good until the next call into C."""
        return _EVENT.iter_unpack(self._events[: count * _EVENT.size])


def _function(name: str, result: Any, *arguments: Any) -> Any:
    function = loader.load()[f"rs_bridge_{name}"]
    function.restype, function.argtypes = result, arguments
    return function
