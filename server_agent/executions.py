"""Takes whole requests through the queue and the handler. Each ends in exactly one answer."""

import asyncio
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

from racksched.model.rack import Rack, ServerHost
from racksched.protocol import tuning, wire
from racksched.protocol.alarms import Alarms
from racksched.protocol.wire import Header, Status
from racksched.server_agent.cache import Key, key_of
from racksched.server_agent.failures import Failure, as_cost, guarded
from racksched.server_agent.forecast import Forecast
from racksched.server_agent.invocation import AsyncHandler, Invocation, no_handler, reported
from racksched.server_agent.request import Request, make_request
from racksched.server_agent.workers import Job, Workers


@dataclass(slots=True)
class Ending:
    count: str
    status: Status
    payload: bytes = b""


QUEUE_FULL = Ending("refused_queue_full", Status.OVERLOADED)
TOO_LATE = Ending("refused_deadline", Status.OVERLOADED, tuning.REFUSED_DEADLINE.encode())
LEAVING = Ending("refused_leaving", Status.OVERLOADED, tuning.REFUSED_LEAVING.encode())
EXPIRED = Ending("expired", Status.EXPIRED)
_COUNTED_AS = {Status.OK: "served", Status.ERROR: "failed", Status.EXPIRED: "cancelled"}
# Is told the ending, and whether the worker then found nothing else to do.
OnEnd = Callable[[Ending, bool], None]


@dataclass(eq=False, slots=True)
class _Execution(Job):
    header: Header = field(kw_only=True)
    key: tuple[Key, int] = field(kw_only=True)
    on_end: OnEnd = field(kw_only=True)
    workers: Workers = field(kw_only=True)
    invocation: Invocation = field(kw_only=True)

    async def checkpoint(self) -> None:
        await self.workers.checkpoint(self)

    async def occupy(self, seconds: float) -> None:
        await self.workers.occupy(self, seconds)


class Executions:
    def __init__(
        self,
        rack: Rack,
        host: ServerHost,
        handlers: Mapping[int, AsyncHandler],
        cost: Callable[[Request], float] | None,
        time_scale: float,
        on_start: Callable[[Header], None],
    ) -> None:
        self.workers = Workers(host.workers, rack.queues, rack.scheduler, time_scale)
        self.forecast = Forecast(self.workers, len(rack.queues))
        self.last_finish = -math.inf
        self._rack = rack
        self._host = host
        self._handlers = handlers
        self._cost = cost
        self._token_service = rack.token_service_us * time_scale / 1e6
        self._on_start = on_start
        self._live: dict[tuple[Key, int], _Execution] = {}
        self._deadlines = Alarms(self._abandon)

    def __len__(self) -> int:
        return len(self._live)

    def admit(self, header: Header, payload: bytes, on_end: OnEnd) -> bool:
        """False if it has been answered already."""
        rack, now = self._rack, time.monotonic()
        if self.workers.waiting(header.queue) >= rack.scheduler.max_queue:
            on_end(QUEUE_FULL, False)
            return False
        mean = self.forecast.mean_cost[header.queue]
        key = key_of(header), header.step_index
        job = _Execution(
            header.queue,
            mean,
            _nothing,
            header=header,
            key=key,
            on_end=on_end,
            workers=self.workers,
            invocation=Invocation(self._handlers.get(header.service, no_handler)),
        )
        job.deadline = now + wire.time_left(header)
        request = make_request(
            payload=payload,
            server=self._host.name,
            service=rack.services[header.service].name,
            queue=rack.queues[header.queue].name,
            client_id=header.client_id,
            request_id=header.request_id,
            step=header.step_index,
            steps=header.step_count,
            _turn=job,
        )
        if predict := self._cost:
            cost = guarded(lambda each: as_cost(predict(each)), request)
            if isinstance(cost, Failure):
                on_end(
                    Ending(
                        "failed", Status.ERROR, reported(cost, f"the cost of {request.service}")
                    ),
                    False,
                )
                return False
            job.cost = cost
        refused = self.forecast.to_refuse(job, now)
        if refused is job:
            on_end(TOO_LATE, False)
            return False
        if isinstance(refused, _Execution):
            self._end(refused, TOO_LATE)
        self._live[key] = job
        if job.deadline < math.inf:
            self._deadlines.set(job, job.deadline, now)
        job.go = partial(self._start, job, request)
        self.workers.submit(job)
        return True

    def cancel(self, header: Header) -> None:
        if job := self._live.get((key_of(header), header.step_index)):
            self._abandon(job)

    def close(self) -> None:
        """Drop everything, with no answer."""
        live, self._live = self._live, {}
        self._deadlines.close()
        for job in live.values():
            job.invocation.stop()
        # Those that wait go first, so that no freed worker starts one.
        for job in sorted(live.values(), key=self.workers.is_running):
            self.workers.finish(job)

    def _abandon(self, job: _Execution) -> None:
        job.invocation.abandon()
        if job.invocation.task is None:
            self._end(job, EXPIRED)

    def _start(self, job: _Execution, request: Request) -> None:
        job.invocation.task = asyncio.get_running_loop().create_task(self._run(job, request))

    async def _run(self, job: _Execution, request: Request) -> None:
        now = time.monotonic()
        if job.invocation.abandoned or now >= job.deadline:
            self._end(job, EXPIRED)
        elif self.forecast.is_too_late(job, now):
            self._end(job, TOO_LATE)
        else:
            self._on_start(job.header)
            tcp = self._rack.services[job.header.service].protocol == "tcp"
            limit = wire.PACKET_PAYLOAD if tcp else wire.MAX_PAYLOAD
            status, reply = await job.invocation.invoke(request, limit)
            if self._live.get(job.key) is job:  # unless the server has stopped meanwhile
                self._end(job, Ending(_COUNTED_AS[status], status, reply))

    def _end(self, job: _Execution, ending: Ending) -> None:
        del self._live[job.key]
        self._deadlines.clear(job)
        idle = self.workers.finish(job)
        if job.invocation.begun:
            self.forecast.learn(job, cut_short=ending.count == "cancelled")
            self.last_finish = time.monotonic()
        job.on_end(ending, idle and self.forecast.mean_cost[job.queue] >= self._token_service)
        job.go, job.invocation.task = _nothing, None  # which held the job in turn


def _nothing() -> None:
    pass
