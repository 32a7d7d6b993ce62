"""The server half of the library: `Server`, which picks an engine and runs handlers over it."""

import signal
import socket
from collections.abc import Callable, Mapping
from contextlib import nullcontext

from racksched.errors import InputError, RackSchedError, unknown_name
from racksched.model.rack import Rack
from racksched.native.binding import loader
from racksched.protocol.counts import COUNTS, with_total_refused
from racksched.protocol.endpoint import OpenSocket, run_precisely
from racksched.protocol.services import first_service
from racksched.server_agent.agent import Agent
from racksched.server_agent.bridged import BridgedAgent
from racksched.server_agent.handlers import Handler, Pool
from racksched.server_agent.leaving import on_sigterm
from racksched.server_agent.request import Request

_ENDPOINTS = ("python", "native")


def _obstacle_to_c(rack: Rack, transport: str, cost: object) -> str | None:
    if cost or transport != "socket" or any(each.protocol != "udp" for each in rack.own_services):
        return "native ends take no cost function, Scapy transport or TCP service"
    try:
        loader.load()
    except (RackSchedError, OSError) as error:
        reason, _, _remedy = str(error).partition(";")
        return reason
    return None


def uses_c(rack: Rack, transport: str, cost: object, endpoints: str | None, remedy: str) -> bool:
    """Tell whether a server's engine is to be the one in C, which is built if need be.

    It is wherever it can be, unless `endpoints` is "python". Where it cannot be, "native" raises
    InputError, with `remedy`.
    """
    if endpoints not in (None, *_ENDPOINTS):
        raise InputError(unknown_name("endpoints", str(endpoints), _ENDPOINTS))
    first_service(rack)  # which raises if there is nothing to serve
    if endpoints == "python":
        return False
    obstacle = _obstacle_to_c(rack, transport, cost)
    if obstacle and endpoints == "native":
        raise InputError(f"{obstacle}; {remedy}")
    return obstacle is None


class Server:
    """Serves requests as the rack's server called `name`.

    `handler` takes a `Request` and returns bytes; a mapping gives each service its own. A coroutine
    function runs on the event loop, and is preempted where it awaits `request.checkpoint()` or
    `request.work()`. A plain function runs to its end in a thread or, with `processes`, in a
    process. `cost` predicts a request's seconds of work, for `tracking: work-left`. The protocol
    runs in C where it can, unless `endpoints` is "python"; "native" insists on it.

    Raises InputError for an unknown name. Serving raises RackSchedError on a machine that does not
    have the server's address.
    """

    def __init__(
        self,
        rack: Rack,
        name: str,
        handler: Handler | Mapping[str, Handler],
        *,
        processes: bool = False,
        cost: Callable[[Request], float] | None = None,
        transport: str = "socket",
        open_socket: OpenSocket = socket.socket,
        endpoints: str | None = None,
    ) -> None:
        host = rack.server(name)
        self._pool = Pool(host.workers, processes)
        handlers = self._pool.adapt(rack, handler)
        self._agent: Agent | BridgedAgent
        if uses_c(rack, transport, cost, endpoints, 'use endpoints="python"'):
            self._agent = BridgedAgent(rack, host, handlers)
        else:
            self._agent = Agent(rack, host, handlers, cost=cost)
        self._transport = transport
        self._open_socket = open_socket

    @property
    def counts(self) -> dict[str, int]:
        """Requests by how they ended, and packets that were duplicates or malformed."""
        counts = {name: self._agent.counts[name] for name in COUNTS}
        return with_total_refused(counts)

    def stop(self) -> None:
        """Leave the rack, finish what has arrived, and then end `serve`. Any thread may call it."""
        self._agent.leave()

    async def serve(self) -> None:
        """Serve until cancelled, or until `stop` has taken effect."""
        try:
            await self._agent.serve(self._transport, self._open_socket)
        finally:
            self._pool.close()

    def run(self) -> None:
        """Serve on an event loop of its own. SIGTERM calls `stop`, unless you handle it."""
        unhandled = signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
        with on_sigterm(self.stop) if unhandled else nullcontext():
            run_precisely(self.serve(), outlive_tasks=True)
