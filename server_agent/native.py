"""Servers in C: synthetic ones all in one thread, or one that runs a rack file's handlers."""

import os
import socket
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from ctypes import byref, c_char_p, c_int32, c_uint8, c_void_p
from dataclasses import asdict
from pathlib import Path

from racksched.errors import InputError, RackSchedError
from racksched.model.rack import Rack
from racksched.native.binding import loader, structs
from racksched.native.binding.usercode import address_of, find_function
from racksched.protocol import tuning
from racksched.protocol.counts import COUNTS, with_total_refused
from racksched.protocol.endpoint import OpenSocket, bound_socket
from racksched.protocol.path import least_room
from racksched.server_agent.faults import HEALTHY, PlantedFault
from racksched.server_agent.leaving import on_sigterm


class NativeServers:
    """The servers that `sockets` names. With `spin` they take a core, and never sleep."""

    def __init__(
        self,
        rack: Rack,
        sockets: Mapping[str, OpenSocket],
        *,
        time_scale: float = 1.0,
        journals: Path | None = None,
        spin: bool = False,
        fault: PlantedFault = HEALTHY,
    ) -> None:
        if reason := loader.problem(rack):
            raise InputError(reason)
        self._library = loader.load()
        self._rack = rack
        self._sockets = {rack.server(name).name: opener for name, opener in sockets.items()}
        self._settings = structs.settings_for(rack, time_scale)
        self._journals = journals
        self._fault = structs.PlantedFault(**asdict(fault))
        self._control = structs.Control(spin=spin)
        self._handlers = [s.handler and find_function(s.handler, rack) for s in rack.services]
        if any(self._handlers) and (len(sockets) != 1 or fault != HEALTHY):
            raise InputError(
                "a server with handlers needs a process of its own, and no planted fault"
            )
        self._servers = (structs.Server * len(self._sockets))()

    @property
    def counts(self) -> dict[str, dict[str, int]]:
        """For each server, as `Server.counts`."""
        return dict(zip(self._sockets, map(counts_of, self._servers), strict=True))

    def run(self) -> None:
        """Serve until interrupted, or until `stop` or SIGTERM has let the servers leave."""
        with ExitStack() as stack:
            serve = self._set_up_handlers() if any(self._handlers) else self._serve
            stack.enter_context(on_sigterm(self.stop))
            for index, (name, opener) in enumerate(self._sockets.items()):
                server = open_server(self._rack, name, opener, stack, len(self._sockets))
                if self._journals:
                    path = self._journals / f"{name}.journal"
                    server.journal = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
                    stack.callback(os.close, server.journal)
                self._servers[index] = server
            loader.run_beside(serve, self._control, lambda: None)

    def stop(self, *, at_once: bool = False) -> None:
        """Leave the rack, and finish what has arrived. Any thread may call it."""
        self._control.leave = True
        self._control.stop |= at_once

    def _serve(self) -> int:
        error: int = self._library.rs_serve_synthetic(
            byref(self._settings),
            self._servers,
            len(self._servers),
            byref(self._fault),
            byref(self._control),
        )
        return error

    def _set_up_handlers(self) -> Callable[[], int]:
        rack, [name] = self._rack, self._sockets
        contexts: dict[str | None, c_void_p] = {None: c_void_p()}
        self._library.racksched_error.restype = c_char_p
        for handler in dict.fromkeys(each.handler for each in rack.services if each.handler):
            contexts[handler] = c_void_p()
            setup = find_function(handler, rack, "_setup")
            if setup and setup(name.encode(), byref(contexts[handler])):
                reason = self._library.racksched_error().decode(errors="replace")
                raise RackSchedError(f"{handler}_setup failed: {reason or 'it gave no reason'}")
        arguments = (
            byref(self._settings),
            self._servers,
            structs.array_of(c_void_p, [address_of(each) for each in self._handlers]),
            structs.array_of(c_void_p, [contexts[each.handler] for each in rack.services]),
            byref(self._control),
        )
        return lambda: self._library.rs_serve_hosted(*arguments)


def counts_of(server: structs.Server) -> dict[str, int]:
    return with_total_refused({name: getattr(server.counts, name) for name in COUNTS})


def open_server(
    rack: Rack, name: str, opener: OpenSocket, stack: ExitStack, sharing: int = 1
) -> structs.Server:
    """Its sockets last as long as `stack`. `sharing` servers share its thread, and its memory."""
    host = rack.server(name)
    by_port = {
        port: stack.enter_context(bound_socket(opener, socket.SOCK_DGRAM, (host.address, port)))
        for port in {service.l4_port for service in rack.services}
    }
    answers = min(2 * tuning.MAX_RECORDS // sharing, tuning.MAX_RECORDS)
    peers = [(each.address, 1) for each in rack.services]
    peers += [(each.address, 1) for each in rack.clients if not rack.one_armed]
    return structs.Server(
        name=name.encode(),
        sockets=structs.array_of(c_int32, [by_port[s.l4_port].fileno() for s in rack.services]),
        groups=structs.array_of(c_uint8, [name in each.servers for each in rack.groups]),
        journal=-1,
        workers=host.workers,
        records=answers + host.workers + len(rack.queues) * rack.scheduler.max_queue,
        room=least_room(opener, host.address, peers),
    )
