"""Takes whole requests through the queue and the handler. Each ends in exactly one answer."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

from racksched.model.rack import Rack, ServerHost
from racksched.protocol import tuning, wire
from racksched.protocol.alarms import Alarms
from racksched.protocol.signals import is_from_signal
from racksched.protocol.wire import Header, Status
from racksched.server_agent.failures import Failure, as_cost, as_reply, guarded
from racksched.server_agent.forecast import Forecast
from racksched.server_agent.handlers import Uninterruptible
from racksched.server_agent.ledger import Key, key_of
from racksched.server_agent.request import Request
from racksched.server_agent.workers import Job, Workers

log = logging.getLogger(__name__)
AsyncHandler = Callable[[Request], Awaitable[object]]


@dataclass(slots=True)
class Ending:
    count: str
    status: Status
    payload: bytes = b""


QUEUE_FULL = Ending("refused_queue_full", Status.OVERLOADED)
TOO_LATE = Ending("refused_deadline", Status.OVERLOADED, tuning.REFUSED_DEADLINE.encode())
LEAVING = Ending("refused_leaving", Status.OVERLOADED, tuning.REFUSED_LEAVING.encode())
EXPIRED = Ending("expired", Status.EXPIRED)
_CANCELLED = Ending("cancelled", Status.EXPIRED)
# Is told the ending, and whether the worker then found nothing else to do.
OnEnd = Callable[[Ending, bool], None]


@dataclass(eq=False, slots=True)
class _Execution(Job):
    header: Header = field(kw_only=True)
    key: tuple[Key, int] = field(kw_only=True)
    on_end: OnEnd = field(kw_only=True)
    task: "asyncio.Task[None] | None" = None
    in_handler: bool = False
    abandoned: bool = False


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
        job = _Execution(header.queue, mean, _nothing, header=header, key=key, on_end=on_end)
        job.deadline = now + wire.time_left(header)
        request = Request(
            payload=payload,
            server=self._host.name,
            service=rack.services[header.service].name,
            queue=rack.queues[header.queue].name,
            client_id=header.client_id,
            request_id=header.request_id,
            step=header.step_index,
            steps=header.step_count,
            _turn=(self.workers, job),
        )
        if predict := self._cost:
            cost = guarded(lambda each: as_cost(predict(each)), request)
            if isinstance(cost, Failure):
                on_end(_failed(cost, f"the cost of {request.service}"), False)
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
            if job.task:
                job.task.cancel()
        # Those that wait go first, so that no freed worker starts one.
        for job in sorted(live.values(), key=self.workers.is_running):
            self.workers.finish(job)

    def _abandon(self, job: _Execution) -> None:
        if job.abandoned:
            return
        job.abandoned = True
        if job.task is None:
            self._end(job, EXPIRED)
        elif job.in_handler and not isinstance(self._handler(job), Uninterruptible):
            job.task.cancel()

    def _handler(self, job: _Execution) -> AsyncHandler:
        return self._handlers.get(job.header.service, _no_handler)

    def _start(self, job: _Execution, request: Request) -> None:
        job.task = asyncio.get_running_loop().create_task(self._run(job, request))

    async def _run(self, job: _Execution, request: Request) -> None:
        now = time.monotonic()
        if job.abandoned or now >= job.deadline:
            self._end(job, EXPIRED)
        elif self.forecast.is_too_late(job, now):
            self._end(job, TOO_LATE)
        else:
            self._on_start(job.header)
            job.in_handler = True
            if ending := await self._call(job, request):
                self._end(job, ending)

    async def _call(self, job: _Execution, request: Request) -> Ending | None:
        """None if the server has stopped meanwhile."""
        tcp = self._rack.services[job.header.service].protocol == "tcp"
        reply: bytes | Failure | Ending
        try:
            result = await self._handler(job)(request)
            reply = as_reply(result, wire.PACKET_PAYLOAD if tcp else wire.MAX_PAYLOAD)
        except BaseException as error:
            if is_from_signal(error):
                raise
            cancelled = isinstance(error, asyncio.CancelledError)
            reply = _CANCELLED if cancelled and job.abandoned else Failure.of(error)
            if cancelled and not job.abandoned:
                # A loop that is closing cancels every task; let the server's own turn come first.
                job.abandoned = True
                await asyncio.sleep(0)
        if self._live.get(job.key) is not job:
            return None
        if isinstance(reply, Failure):
            return _failed(reply, f"the handler of {request.service}")
        return reply if isinstance(reply, Ending) else Ending("served", Status.OK, reply)

    def _end(self, job: _Execution, ending: Ending) -> None:
        del self._live[job.key]
        self._deadlines.clear(job)
        idle = self.workers.finish(job)
        if job.in_handler:
            self.forecast.learn(job, cut_short=ending is _CANCELLED)
            self.last_finish = time.monotonic()
        job.on_end(ending, idle and self.forecast.mean_cost[job.queue] >= self._token_service)
        job.go, job.task = _nothing, None  # which held the job in turn


def _nothing() -> None:
    pass


async def _no_handler(request: Request) -> bytes:
    raise LookupError(f"{request.server} has no handler for {request.service}")


def _failed(failure: Failure, what: str) -> Ending:
    log.warning("%s raised\n%s", what, failure.trace.rstrip())
    reason = failure.reason.encode(errors="replace")
    return Ending("failed", Status.ERROR, reason[: wire.PACKET_PAYLOAD])
