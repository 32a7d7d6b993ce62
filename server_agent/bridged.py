"""Python handlers over the C agent, which takes less than half the time for each request."""

import asyncio
import math
import time
from collections.abc import Mapping
from contextlib import ExitStack

from racksched.model.rack import Rack, ServerHost
from racksched.native.binding import structs
from racksched.native.binding.bridge import Bridge
from racksched.protocol import wire
from racksched.protocol.endpoint import OpenSocket
from racksched.server_agent.invocation import AsyncHandler, Invocation, no_handler
from racksched.server_agent.leaving import LEAVING_CHECK
from racksched.server_agent.native import counts_of, open_server
from racksched.server_agent.request import Request, make_request
from racksched.server_agent.workers import wake


class _Turn(Invocation):
    """One request's hold on a worker."""

    __slots__ = ("agent", "job", "nap", "resumed")

    def __init__(self, agent: "BridgedAgent", job: int, handler: AsyncHandler) -> None:
        Invocation.__init__(self, handler)
        self.agent = agent
        self.job = job  # 0 once C has forgotten it
        self.nap: asyncio.Future[None] | None = None
        self.resumed: asyncio.Future[None] | None = None

    async def checkpoint(self) -> None:
        if self.job:
            self.agent.take_events(self.agent.bridge.checkpoint(self.job))
        if self.resumed and not self.resumed.done():
            await self.resumed

    async def occupy(self, seconds: float) -> None:
        loop, bridge = asyncio.get_running_loop(), self.agent.bridge
        goal = bridge.used(self.job) + seconds if self.job else 0.0
        while self.job and (left := goal - bridge.used(self.job)) > 0:
            self.nap = nap = loop.create_future()
            timer = loop.call_later(min(left, bridge.slice_left(self.job)), wake, nap)
            try:
                await nap
            finally:
                timer.cancel()
            if self.job and goal > bridge.used(self.job):
                await self.checkpoint()


class BridgedAgent:
    """With the face of `Agent`."""

    def __init__(self, rack: Rack, host: ServerHost, handlers: Mapping[int, AsyncHandler]) -> None:
        self._rack = rack
        self._host = host
        self._handlers = handlers
        self._server = structs.Server()
        self._turns: dict[int, _Turn] = {}
        self._asked_to_leave = False

    @property
    def counts(self) -> Mapping[str, int]:
        return counts_of(self._server)

    def leave(self) -> None:
        self._asked_to_leave = True

    async def serve(self, transport: str, open_socket: OpenSocket) -> None:
        self._loop = loop = asyncio.get_running_loop()
        with ExitStack() as stack:
            server = open_server(self._rack, self._host.name, open_socket, stack)
            server.counts, self._server = self._server.counts, server
            self._limit = server.room * wire.MAX_PACKETS
            self.bridge = Bridge(structs.settings_for(self._rack, 1.0), server)
            stack.callback(self.bridge.close)
            self._timer, self._due = loop.call_soon(self._ring), -math.inf
            stack.callback(self._drop_all)
            for each in set(server.sockets[: len(self._rack.services)]):
                loop.add_reader(each, self._poll)
                stack.callback(loop.remove_reader, each)
            while not (self._asked_to_leave and self.bridge.leave()):
                await asyncio.sleep(LEAVING_CHECK)

    def _drop_all(self) -> None:
        self._timer.cancel()
        self._asked_to_leave = False
        while self._turns:
            turn = self._turns.popitem()[1]
            turn.job = 0
            turn.stop()

    def _poll(self) -> None:
        self.take_events(self.bridge.poll())

    def _ring(self) -> None:
        self._due = math.inf
        self._poll()

    def take_events(self, count: int) -> None:
        rack, bridge = self._rack, self.bridge
        for job, kind, service, queue, client, request_id, step, steps, start, end in bridge.events(
            count
        ):
            if kind != structs.EVENT_START:
                self._tell(self._turns[job], kind)
                continue
            self._turns[job] = turn = _Turn(self, job, self._handlers.get(service, no_handler))
            request = make_request(
                payload=bytes(bridge.payloads[start:end]),
                server=self._host.name,
                service=rack.services[service].name,
                queue=rack.queues[queue].name,
                client_id=client,
                request_id=request_id,
                step=step,
                steps=steps,
                _turn=turn,
            )
            turn.task = self._loop.create_task(self._run(turn, request))
        if (due := bridge.mailbox.due) < self._due:
            self._timer.cancel()
            self._timer, self._due = self._loop.call_later(due - time.monotonic(), self._ring), due

    def _tell(self, turn: _Turn, kind: int) -> None:
        if kind == structs.EVENT_PREEMPTED:
            turn.resumed = self._loop.create_future()
        elif kind == structs.EVENT_OUTRANKED:
            wake(turn.nap)
        elif kind == structs.EVENT_CALLED_OFF:
            turn.abandon()
        else:
            if kind == structs.EVENT_DROPPED:
                del self._turns[turn.job]
                turn.job = 0
                turn.abandon()
            wake(turn.resumed)
            turn.resumed = None

    async def _run(self, turn: _Turn, request: Request) -> None:
        status, reply = await turn.invoke(request, self._limit)
        if job := turn.job:
            del self._turns[job]
            turn.job, turn.task = 0, None
            wake(turn.resumed)
            self.take_events(self.bridge.finish(job, status, reply, len(reply)))
