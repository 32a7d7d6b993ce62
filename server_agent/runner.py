"""Runs handlers on the event loop, for the jobs that an engine gives workers to.

The engine may be Python's or the one in C. Either way its agent tells a `Runner` the news of each
job, and the runner asks the agent, as a `Scheduler`, to checkpoint and to finish them.
"""

import asyncio
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Protocol

from racksched.model.rack import Rack, ServerHost
from racksched.protocol import wire
from racksched.protocol.path import max_packets
from racksched.server_agent.invocation import AsyncHandler, Invocation, no_handler
from racksched.server_agent.request import Request, make_request


class Scheduler(Protocol):
    """What a runner needs of an agent. A job is whatever the agent passed to `Runner.start`."""

    def checkpoint(self, job: Any) -> None:
        """Preempt a job if its turn is over, and then call the runner's `preempted`."""

    def finish(self, job: Any, status: int, reply: bytes) -> None:
        """Answer for a job."""

    def used(self, job: Any) -> float:
        """Return the seconds of a worker's time that a job has had."""

    def slice_left(self, job: Any) -> float:
        """Return the seconds until a checkpoint would preempt a job, if nothing new arrives."""


def _wake(future: "asyncio.Future[None] | None") -> None:
    if future and not future.done():
        future.set_result(None)


class _Turn(Invocation):
    """One request's run of its handler, and its hold on a worker."""

    __slots__ = ("job", "nap", "resumed", "scheduler")

    def __init__(self, scheduler: Scheduler, job: Hashable, handler: AsyncHandler) -> None:
        Invocation.__init__(self, handler)
        self.scheduler = scheduler
        self.job: Hashable = job  # None once the engine has forgotten it
        self.nap: asyncio.Future[None] | None = None  # what `occupy` sleeps on
        self.resumed: asyncio.Future[None] | None = None  # set while it is preempted

    def used(self) -> float:
        return self.scheduler.used(self.job) if self.job else 0.0

    async def checkpoint(self) -> None:
        if self.job:
            self.scheduler.checkpoint(self.job)
        if self.resumed and not self.resumed.done():
            await self.resumed

    async def occupy(self, seconds: float) -> None:
        loop = asyncio.get_running_loop()
        goal = self.used() + seconds
        while self.job and (left := goal - self.used()) > 0:
            self.nap = nap = loop.create_future()
            timer = loop.call_later(min(left, self.scheduler.slice_left(self.job)), _wake, nap)
            try:
                await nap
            finally:
                timer.cancel()
            if goal > self.used():
                await self.checkpoint()


class Runner:
    """Keeps a task for each job that has started. `handlers` are by their service's position."""

    def __init__(
        self,
        rack: Rack,
        host: ServerHost,
        handlers: Mapping[int, AsyncHandler],
        scheduler: Scheduler,
    ) -> None:
        self._rack = rack
        self._host = host
        self._handlers = handlers
        self._scheduler = scheduler
        self._limits = [wire.PACKET_PAYLOAD * max_packets(each.protocol) for each in rack.services]
        self._turns: dict[Hashable, _Turn] = {}

    def open(self) -> None:
        """Get ready to run handlers on the running event loop."""
        self._loop = asyncio.get_running_loop()  # kept, since looking it up makes a system call

    def request(self, about: Sequence[int], payload: bytes, turn: _Turn | None = None) -> Request:
        """Make a `Request` `about` a service, queue, client ID, request ID, step and steps."""
        service, queue, client_id, request_id, step, steps = about
        return make_request(
            payload=payload,
            server=self._host.name,
            service=self._rack.services[service].name,
            queue=self._rack.queues[queue].name,
            client_id=client_id,
            request_id=request_id,
            step=step,
            steps=steps,
            _turn=turn,
        )

    def start(self, job: Hashable, about: Sequence[int], payload: bytes) -> None:
        """Start the handler of a job that has a worker for the first time."""
        service = about[0]
        turn = _Turn(self._scheduler, job, self._handlers.get(service, no_handler))
        self._turns[job] = turn
        run = self._run(turn, self.request(about, payload, turn), self._limits[service])
        turn.task = self._loop.create_task(run)

    def preempted(self, job: Hashable) -> None:
        """Make a job's handler wait in its checkpoint."""
        self._turns[job].resumed = self._loop.create_future()

    def resumed(self, job: Hashable) -> None:
        """Let a job's handler go on from its checkpoint."""
        turn = self._turns[job]
        _wake(turn.resumed)
        turn.resumed = None

    def outranked(self, job: Hashable) -> None:
        """Bring a job to a checkpoint now, if it is only sleeping in `Request.work`."""
        _wake(self._turns[job].nap)

    def cancelled(self, job: Hashable) -> None:
        """Cancel the handler of a running job whose caller has gone. It still finishes its job."""
        self._turns[job].abandon()

    def dropped(self, job: Hashable) -> None:
        """Cancel the handler of a preempted job that the engine has answered for and forgotten."""
        turn = self._turns.pop(job)
        turn.job = None
        turn.abandon()
        _wake(turn.resumed)

    def close(self) -> None:
        """Cancel every handler, and finish no job."""
        for turn in self._turns.values():
            turn.job = None
            turn.stop()
        self._turns.clear()

    async def _run(self, turn: _Turn, request: Request, limit: int) -> None:
        status, reply = await turn.invoke(request, limit)
        if job := turn.job:
            del self._turns[job]
            turn.job = turn.task = None
            _wake(turn.resumed)  # for any task that the handler left behind
            self._scheduler.finish(job, status, reply)
