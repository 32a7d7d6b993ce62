"""Servers that are in C throughout, with Python only to open their sockets and stop them.

They are either synthetic ones, any number in one thread, or one that runs a rack file's C handlers.
"""

import os
import secrets
import socket
import threading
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
from racksched.protocol.path import least_room, open_probe
from racksched.server_agent.faults import HEALTHY, PlantedFault
from racksched.server_agent.leaving import on_sigterm

_ANY_PORT = 1  # a route does not depend on the port
_RECORDS_IN_A_PROCESS = 2 * tuning.MAX_RECORDS  # for all the servers that share it


class NativeServers:
    """Runs the servers that `sockets` names, each with its own way to open a socket.

    With `spin` they poll, and take a whole core. `journals` is a folder for a journal of each.
    Raises InputError if C cannot serve this rack here.
    """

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
        self._speeds = {name: rack.server(name).relative_speed for name in self._sockets}
        self._lock = threading.Lock()  # so that no change of speed is lost while they are opened

    @property
    def counts(self) -> dict[str, dict[str, int]]:
        """Each server's totals by its name, as `Server.counts` gives them."""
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
                with self._lock:
                    server.speed = self._speeds[name]
                    self._servers[index] = server
            loader.run_beside(serve, self._control, lambda: None)

    def stop(self, *, at_once: bool = False) -> None:
        """Leave the rack, and finish what has arrived. Any thread may call it."""
        self._control.leave = True
        self._control.stop |= at_once

    def set_speed(self, name: str, speed: float) -> None:
        """Change a synthetic server's speed, for running requests too. Any thread may call it.

        At 0.5 work takes twice as long, and at 0 its workers stall while its heartbeat goes on.
        """
        with self._lock:
            self._speeds[name] = speed
            self._servers[list(self._sockets).index(name)].speed = speed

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
        """Run each handler's setup, and return the function that serves with them."""
        rack = self._rack
        [name] = self._sockets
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
    """Return the totals that C has kept for a server."""
    return with_total_refused({name: getattr(server.counts, name) for name in COUNTS})


def open_server(
    rack: Rack, name: str, opener: OpenSocket, stack: ExitStack, sharing: int = 1
) -> structs.Server:
    """Open a server's sockets, which last as long as `stack`, and describe it for C.

    `sharing` is how many servers run in this process, and so divide its cache.
    """
    host = rack.server(name)
    by_port = {
        port: stack.enter_context(bound_socket(opener, socket.SOCK_DGRAM, (host.address, port)))
        for port in {service.l4_port for service in rack.own_services}
    }
    sockets = [-1 if each.is_stock else by_port[each.l4_port].fileno() for each in rack.services]
    peers = [(each.address, _ANY_PORT) for each in rack.own_services]
    if not rack.one_armed:
        peers += [(each.address, _ANY_PORT) for each in rack.clients]
    return structs.Server(
        name=name.encode(),
        sockets=structs.array_of(c_int32, sockets),
        groups=structs.array_of(c_uint8, [host.name in each.servers for each in rack.groups]),
        probe=stack.enter_context(open_probe(opener, host.address)).fileno(),
        journal=-1,
        workers=host.workers,
        max_records=min(_RECORDS_IN_A_PROCESS // sharing, tuning.MAX_RECORDS),
        max_bytes=tuning.MAX_BYTES,
        room=least_room(opener, host.address, peers),
        last_execution=secrets.randbits(16),
    )
