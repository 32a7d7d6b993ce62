"""A server that is Python throughout: an `Engine` on an event loop, with sockets and handlers.

It takes any transport, TCP services and a cost function. `BridgedAgent` has the same methods over
the engine in C, and native/binding/bridge.c does for that engine what `_conclude` does here.
"""

import asyncio
import math
import socket
import time
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from enum import Enum, auto

from racksched.model.rack import Rack, ServerHost, Service
from racksched.protocol import tuning
from racksched.protocol.endpoint import Address, Endpoint, OpenSocket, read_batch
from racksched.protocol.journal import Happened
from racksched.protocol.path import Path
from racksched.protocol.timers import Wakeup
from racksched.protocol.transports import open_udp
from racksched.protocol.wire import Header
from racksched.server_agent.engine import CostError, Engine
from racksched.server_agent.failures import Failure, as_cost, guarded
from racksched.server_agent.invocation import AsyncHandler, reported
from racksched.server_agent.leaving import LEAVING_CHECK
from racksched.server_agent.request import Request
from racksched.server_agent.runner import Runner
from racksched.server_agent.workers import Job


class _Told(Enum):
    """A job's `owner`: what the runner was last told to do with it. None until it is started."""

    RUN = auto()
    WAIT = auto()
    CANCEL = auto()


_RUN, _WAIT = _Told.RUN, _Told.WAIT  # looking up an enum's member is slow


def _about(header: Header) -> tuple[int, ...]:
    return (
        header.service,
        header.queue,
        header.client_id,
        header.request_id,
        header.step_index,
        header.step_count,
    )


class Agent:
    """Serves as `host`, with a handler for each service's position in `handlers`.

    `cost` predicts a request's seconds of work. `time_scale` stretches the rack's microseconds,
    and `journal` is told what happens to each request.
    """

    def __init__(
        self,
        rack: Rack,
        host: ServerHost,
        handlers: Mapping[int, AsyncHandler],
        *,
        cost: Callable[[Request], float] | None = None,
        time_scale: float = 1.0,
        journal: Callable[[Happened, Header], None] | None = None,
    ) -> None:
        self.counts: Counter[str] = Counter()
        self._rack = rack
        self._host = host
        self._cost = cost
        self._time_scale = time_scale
        self._journal = journal
        self._runner = Runner(rack, host, handlers, self)
        self._wakeup = Wakeup(self._tick)
        self._endpoints: dict[int, Endpoint] = {}  # by service; some are the same
        self._asked_to_leave = False

    async def serve(self, transport: str, open_socket: OpenSocket = socket.socket) -> None:
        """Serve until cancelled, or until it has left. Raises RackSchedError if it cannot bind."""
        with ExitStack() as stack:
            path = Path(open_socket, self._host.address)
            stack.callback(path.close)
            self._engine = self._make_engine(path)
            self._open_endpoints(transport, open_socket, stack)
            self._runner.open()
            stack.callback(self._drop_everything)
            self._tick()
            while not (self._asked_to_leave and self._leave()):
                await asyncio.sleep(LEAVING_CHECK)

    def leave(self) -> None:
        """Ask to be sent nothing new, and end `serve` once empty. Safe in a signal handler."""
        self._asked_to_leave = True

    def checkpoint(self, job: Job) -> None:
        """Preempt a job if its turn is over."""
        now = time.monotonic()
        if job.running and self._engine.workers.should_yield(job, now):
            job.owner = _WAIT
            self._runner.preempted(job)
            self._engine.preempt(job, now)
            self._conclude(now)

    def finish(self, job: Job, status: int, reply: bytes) -> None:
        """Answer for a job."""
        now = time.monotonic()
        self._engine.finish(job, status, reply, now)
        self._conclude(now)

    def used(self, job: Job) -> float:
        """Return the seconds of a worker's time that a job has had."""
        return job.used_by(time.monotonic())

    def slice_left(self, job: Job) -> float:
        """Return the seconds until a checkpoint would preempt a job, if nothing new arrives."""
        workers, now = self._engine.workers, time.monotonic()
        if not job.running or now >= job.deadline:
            return math.inf
        return 0.0 if workers.should_yield(job, now) else workers.slice_end(job) - now

    def _make_engine(self, path: Path) -> Engine:
        engine = Engine(self._rack, self._host, self._send, path, self._time_scale)
        engine.counts, engine.dropped = self.counts, self._runner.dropped
        if self._cost:
            engine.cost = self._predict
        if self._journal:
            engine.journal = self._journal
        return engine

    def _open_endpoints(self, transport: str, open_socket: OpenSocket, stack: ExitStack) -> None:
        loop = asyncio.get_running_loop()
        by_port: dict[tuple[str, int], Endpoint] = {}
        for index, service in enumerate(self._rack.services):
            if service.is_stock:
                continue
            if (port := (service.protocol, service.l4_port)) not in by_port:
                by_port[port] = endpoint = self._open(service, transport, open_socket)
                stack.callback(endpoint.close)
                loop.add_reader(endpoint, self._read, endpoint)
                stack.callback(loop.remove_reader, endpoint)
            self._endpoints[index] = by_port[port]

    def _open(self, service: Service, transport: str, open_socket: OpenSocket) -> Endpoint:
        address = self._host.address, service.l4_port
        if service.protocol == "udp":
            return open_udp(transport, open_socket, address)
        from racksched.server_agent.tcp import TcpServerEndpoint  # which imports Scapy

        return TcpServerEndpoint(open_socket, address, self._engine, self._rack.timing.max_age)

    def _drop_everything(self) -> None:
        self._wakeup.cancel()
        self._runner.close()
        self._asked_to_leave = False

    def _leave(self) -> bool:
        now = time.monotonic()
        self._engine.leave(now)
        return self._engine.has_left(now)

    def _predict(self, header: Header, payload: bytes) -> float:
        request, predict = self._runner.request(_about(header), payload), self._cost
        assert predict
        cost: float | Failure = guarded(lambda each: as_cost(predict(each)), request)
        if isinstance(cost, Failure):
            raise CostError(reported(cost, f"the cost of {request.service}"))
        return cost

    def _send(self, header: Header, payload: bytes, to: Address) -> None:
        self._endpoints[header.service].send(header, payload, to)

    def _read(self, endpoint: Endpoint) -> None:
        packets, malformed = read_batch(endpoint)
        self.counts["malformed"] += malformed
        crowded, now = len(packets) + malformed >= tuning.CROWDED, time.monotonic()
        for header, piece, sender in packets:
            self._engine.receive(header, piece, sender, crowded, now)
        self._conclude(now)

    def _tick(self) -> None:
        self._conclude(time.monotonic())

    def _conclude(self, now: float) -> None:
        """Do what is due, tell the runner the news of the running jobs, and set the next wakeup."""
        due = self._engine.tick(now)
        workers, runner = self._engine.workers, self._runner
        for job in workers.running:
            if job.owner is None:
                job.owner = _RUN
                runner.start(job, _about(job.record.header), job.record.payload)
            elif job.owner is _WAIT:
                job.owner = _RUN
                runner.resumed(job)
            if job.owner is _RUN and job.deadline <= now:
                job.owner = _Told.CANCEL
                runner.cancelled(job)
            elif job.owner is _RUN and job.deadline < due:
                due = job.deadline
        if lowest := workers.outranked():
            for job in workers.running:
                if job.owner is _RUN and job.queue == lowest.queue:
                    runner.outranked(job)
        self._wakeup.by(due)
