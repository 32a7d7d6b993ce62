"""Python handlers over the engine in C, which leaves Python much less to do for each request.

`BridgedAgent` has the methods of `Agent`. It takes only UDP services on plain sockets.
"""

import asyncio
from collections.abc import Mapping
from contextlib import ExitStack

from racksched.model.rack import Rack, ServerHost
from racksched.native.binding import structs
from racksched.native.binding.bridge import Bridge
from racksched.protocol.endpoint import OpenSocket
from racksched.protocol.timers import Wakeup
from racksched.server_agent.invocation import AsyncHandler
from racksched.server_agent.leaving import LEAVING_CHECK
from racksched.server_agent.native import counts_of, open_server
from racksched.server_agent.runner import Runner


class BridgedAgent:
    """Serves as `host`, with a handler for each service's position.

    The C engine's pointer to a request serves as that job's ID.
    """

    def __init__(
        self,
        rack: Rack,
        host: ServerHost,
        handlers: Mapping[int, AsyncHandler],
        time_scale: float = 1.0,
    ) -> None:
        self._rack = rack
        self._host = host
        self._settings = structs.settings_for(rack, time_scale)
        self._server = structs.Server()
        self._runner = runner = Runner(rack, host, handlers, self)
        self._news = {
            structs.EVENT_PREEMPTED: runner.preempted,
            structs.EVENT_RESUMED: runner.resumed,
            structs.EVENT_OUTRANKED: runner.outranked,
            structs.EVENT_CANCELLED: runner.cancelled,
            structs.EVENT_DROPPED: runner.dropped,
        }
        self._wakeup = Wakeup(self._poll)
        self._asked_to_leave = False

    @property
    def counts(self) -> Mapping[str, int]:
        """Requests by how they ended, and packets that were duplicates or malformed."""
        return counts_of(self._server)

    async def serve(self, transport: str, open_socket: OpenSocket) -> None:
        """Serve until cancelled, or until it has left. Raises RackSchedError if it cannot bind."""
        loop = asyncio.get_running_loop()
        with ExitStack() as stack:
            server = open_server(self._rack, self._host.name, open_socket, stack)
            server.counts = self._server.counts  # which go on from any earlier `serve`
            self._server = server
            self._bridge = Bridge(self._settings, server)
            stack.callback(self._bridge.close)
            self._runner.open()
            stack.callback(self._drop_everything)
            for descriptor in set(server.sockets[: len(self._rack.services)]) - {-1}:
                loop.add_reader(descriptor, self._poll)
                stack.callback(loop.remove_reader, descriptor)
            self._poll()
            while not (self._asked_to_leave and self._bridge.leave()):
                await asyncio.sleep(LEAVING_CHECK)

    def leave(self) -> None:
        """Ask to be sent nothing new, and end `serve` once empty. Safe in a signal handler."""
        self._asked_to_leave = True

    def checkpoint(self, job: int) -> None:
        """Preempt a job if its turn is over."""
        self._take_events(self._bridge.checkpoint(job))

    def finish(self, job: int, status: int, reply: bytes) -> None:
        """Answer for a job."""
        self._take_events(self._bridge.finish(job, status, reply, len(reply)))

    def used(self, job: int) -> float:
        """Return the seconds of a worker's time that a job has had."""
        return self._bridge.used(job)

    def slice_left(self, job: int) -> float:
        """Return the seconds until a checkpoint would preempt a job, if nothing new arrives."""
        return self._bridge.slice_left(job)

    def _drop_everything(self) -> None:
        self._wakeup.cancel()
        self._runner.close()
        self._asked_to_leave = False

    def _poll(self) -> None:
        self._take_events(self._bridge.poll())

    def _take_events(self, count: int) -> None:
        bridge = self._bridge
        for job, kind, *about, start, end in bridge.events(count):
            if kind == structs.EVENT_START:
                self._runner.start(job, about, bytes(bridge.payloads[start:end]))
            else:
                self._news[kind](job)
        self._wakeup.by(bridge.mailbox.due)
