"""The load generator in Python, and what it shares with the one in C (`native.py`).

`racksched run` and `racksched client` use these to send a rack file's traffic. Load is open-loop:
each request leaves at a time fixed by the seed, however slow the answers are. Only a class with
closed-loop arrivals waits for its answers.
"""

import asyncio
import heapq
import random
import socket
import time
from collections.abc import Callable, Container, Iterator, Mapping
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from itertools import count
from operator import attrgetter
from typing import Any

from racksched.base.usercode import load_function, place_of
from racksched.client.api import Client
from racksched.errors import CallError, DeadlineExceeded, InputError, Overloaded
from racksched.model.arrivals import ClosedLoop
from racksched.model.rack import ClientHost, Rack, Traffic
from racksched.native.binding.references import refuse_native
from racksched.protocol import tuning
from racksched.protocol.endpoint import OpenSocket
from racksched.protocol.synthetic import encode_work

# More than this is almost surely a forgotten time scale, and would take many minutes just to plan.
MAX_REQUESTS = 200_000_000
# Seconds between batches of outcomes. Small batches keep each pause of the event loop short.
_BATCH_INTERVAL = 0.05
_BATCHES_PER_PROGRESS = 5
# A generator that is behind sends this many requests before it lets answers in.
_BURST = 16


@dataclass(slots=True)
class Outcome:
    """What became of one request. Times are wall-clock seconds from the start of the run."""

    traffic: int  # its class's index in the rack
    client_id: int
    request_id: int
    due: float
    work: float  # stretched seconds of service
    ended: float = 0.0
    result: str = "completed"  # or lost, refused, failed
    reply: bytes = b""
    sent: float = 0.0  # when its first packet left
    number: int = 0  # how many requests left before it


@dataclass
class Offered:
    """The totals of a run, and its outcomes unless an `Observer` took them."""

    started: float  # on the monotonic clock
    duration: float
    time_scale: float
    planned: int = 0
    retries: int = 0
    outcomes: list[Outcome] = field(default_factory=list)


@dataclass(frozen=True)
class LoadOptions:
    """How to send a rack's traffic. `duration` and `packet_gap` are wall-clock seconds."""

    duration: float
    seed: int = 1
    time_scale: float = 1.0
    transport: str = "socket"
    packet_gap: float = 0.0  # between the packets of one request
    overload_control: bool = True  # deadlines on the wire, and the retry budget


class Observer:
    """Hears from a load generator as it runs.

    This one keeps every outcome in `Offered.outcomes`. A subclass that summarises them instead
    lets a run of any length fit in the same memory.
    """

    offered: Offered

    def __init__(self) -> None:
        # Each is told the time, on the monotonic clock, at which the traffic will begin.
        self.on_start: list[Callable[[float], None]] = []

    def start(self, offered: Offered) -> None:
        """Note that the traffic is about to begin, at `offered.started`."""
        self.offered = offered
        for tell in self.on_start:
            tell(offered.started)

    def take(self, outcomes: list[Outcome]) -> None:
        """Receive some requests that have ended, in the order in which they ended."""
        self.offered.outcomes += outcomes

    def finish(self) -> None:
        """Note that every request has ended, and has been taken."""
        self.offered.outcomes.sort(key=attrgetter("number"))


def check_size(rack: Rack, options: LoadOptions) -> None:
    """Raise InputError if the run would have more than `MAX_REQUESTS` requests."""
    expected = sum(map(rack.rate_rps, rack.traffic)) * options.duration / options.time_scale
    if expected > MAX_REQUESTS:
        raise InputError(
            f"that would be {expected:,.0f} requests, and the limit is {MAX_REQUESTS:,}; "
            "shorten --duration, or raise --time-scale"
        )


def refuse_stock_traffic(rack: Rack) -> None:
    """Raise InputError if a class of traffic is for a stock service."""
    for traffic in rack.traffic:
        if (service := rack.services[traffic.service]).is_stock:
            raise rack.error(
                "services",
                f"{service.name} speaks {service.speaks}, and RackSched's clients do not; start "
                "the rack with `racksched up`, and run its own client with `racksched exec c1`",
            )


def _draw_work(traffic: Traffic, rng: random.Random) -> list[float]:
    return [traffic.workload.draw_us(rng) for _ in range(traffic.steps)]


def _arrivals(
    rack: Rack, index: int, options: LoadOptions
) -> Iterator[tuple[float, int, list[float]]]:
    """Each class has its own stream, so a change of policy or of another class leaves it alone."""
    traffic, rng = rack.traffic[index], random.Random(f"{options.seed}/{index}")
    if isinstance(traffic.arrivals, ClosedLoop):
        return
    stretch = options.time_scale / 1e6
    for time_us, service_us in traffic.arrivals.draw(rack.arrival_rate(traffic), rng):
        if (due := time_us * stretch) >= options.duration:
            return
        work = _draw_work(traffic, rng) if service_us is None else [service_us] * traffic.steps
        yield due, index, work


def schedule(
    rack: Rack, options: LoadOptions, senders: Container[str]
) -> Iterator[tuple[float, int, ClientHost, list[float]]]:
    """Yield the open-loop requests of the clients named in `senders`, in order of time.

    Each is its due time, its class's index, its client, and the microseconds of each step's work.
    """
    streams = [_arrivals(rack, index, options) for index in range(len(rack.traffic))]
    owners = [rack.client(each.client) if each.client else None for each in rack.traffic]
    for number, (due, index, work) in enumerate(heapq.merge(*streams)):
        host = owners[index] or rack.clients[number % len(rack.clients)]
        if host.name in senders:
            yield due, index, host, work


class Cutoff:
    """Decides when a generator that is behind stops sending.

    One stall of the machine is forgiven, so that it does not fail a run. Being slow is not.
    """

    def __init__(self, duration: float) -> None:
        self._end = duration + tuning.GRACE
        self._lateness = self._longest_stall = 0.0
        self._passed = False

    def has_passed(self, due: float, elapsed: float) -> bool:
        """Whether it is too late to send the request that was `due`, or any after it."""
        lateness = max(elapsed - due, 0.0)
        stall = min(lateness - self._lateness, tuning.MAX_STALL)
        self._lateness, self._longest_stall = lateness, max(self._longest_stall, stall)
        self._passed |= elapsed > self._end + 2 * self._longest_stall
        return self._passed


class LoadGenerator:
    """Sends the rack's traffic from those of its clients that `sockets` names."""

    def __init__(
        self, rack: Rack, options: LoadOptions, sockets: Mapping[str, OpenSocket] | None = None
    ) -> None:
        """Load the rack's drivers. Raises InputError for traffic that Python cannot send."""
        refuse_stock_traffic(rack)
        check_size(rack, options)
        refuse_native(traffic.driver for traffic in rack.traffic)
        self._rack = rack
        self._options = options
        self._sockets = sockets or {client.name: socket.socket for client in rack.clients}
        self._drivers = [t.driver and load_function(t.driver, rack.folder) for t in rack.traffic]
        self._rng = random.Random(options.seed)
        self._clients: dict[str, Client] = {}
        self._numbers = count()
        self._ended: list[Outcome] = []

    async def run(
        self,
        on_progress: Callable[[float], None] = lambda elapsed: None,
        observer: Observer | None = None,
    ) -> Offered:
        """Send the traffic, and return once every request has ended.

        `on_progress` gets the seconds that have passed, a few times a second, and may raise to end
        the run.
        """
        options, observer = self._options, observer or Observer()
        async with AsyncExitStack() as stack:
            for name, opener in self._sockets.items():
                client = Client(self._rack, name, transport=options.transport, open_socket=opener)
                self._clients[name] = await stack.enter_async_context(client)
                client._overload_control = options.overload_control
            self._offered = Offered(time.monotonic(), options.duration, options.time_scale)
            observer.start(self._offered)
            await self._watch(asyncio.create_task(self._send_all()), on_progress, observer)
        self._offered.retries = sum(client.retries for client in self._clients.values())
        observer.finish()
        return self._offered

    async def _watch(
        self, sending: asyncio.Task[None], on_progress: Callable[[float], None], observer: Observer
    ) -> None:
        batches = 0
        try:
            while not sending.done():
                await asyncio.wait([sending], timeout=_BATCH_INTERVAL)
                ended, self._ended = self._ended, []
                observer.take(ended)
                if (batches := batches + 1) % _BATCHES_PER_PROGRESS == 0:
                    on_progress(min(self._elapsed(), self._options.duration))
        finally:
            sending.cancel()
            await asyncio.wait([sending])
        sending.result()

    def _elapsed(self) -> float:
        return time.monotonic() - self._offered.started

    async def _send_all(self) -> None:
        rack, cutoff = self._rack, Cutoff(self._options.duration)
        async with asyncio.TaskGroup() as tasks:
            for index, traffic in enumerate(rack.traffic):
                if isinstance(traffic.arrivals, ClosedLoop):
                    for caller in range(traffic.arrivals.callers):
                        tasks.create_task(self._call_in_turn(index, traffic.arrivals, caller))
            for due, index, host, work in schedule(rack, self._options, self._clients):
                self._offered.planned += 1
                if cutoff.has_passed(due, elapsed := self._elapsed()):
                    continue
                if due > elapsed or self._offered.planned % _BURST == 0:
                    await asyncio.sleep(due - elapsed)
                tasks.create_task(self._request(due, index, host, work))

    async def _call_in_turn(self, index: int, loop: ClosedLoop, caller: int) -> None:
        """Be one caller of a closed loop: think, call, wait for the answer, and repeat."""
        rack, options, traffic = self._rack, self._options, self._rack.traffic[index]
        hosts = [rack.client(traffic.client)] if traffic.client else rack.clients
        host, rng = hosts[caller % len(hosts)], random.Random(f"{options.seed}/{index}/{caller}")
        while host.name in self._clients:
            thinking = rng.expovariate(1) * loop.think_us * options.time_scale / 1e6
            if (due := self._elapsed() + thinking) >= options.duration:
                return
            self._offered.planned += 1
            await asyncio.sleep(thinking)
            await self._request(due, index, host, _draw_work(traffic, rng))

    async def _request(self, due: float, index: int, host: ClientHost, work: list[float]) -> None:
        rack, traffic = self._rack, self._rack.traffic[index]
        related = self._clients[host.name].related(
            traffic.steps,
            service=rack.services[traffic.service].name,
            queue=rack.queues[traffic.queue].name,
            locality=rack.localities[traffic.locality - 1].name if traffic.locality else None,
        )
        seconds = sum(work) * self._options.time_scale / 1e6
        outcome = Outcome(index, host.id, related.request_id, due, seconds)
        outcome.sent, outcome.number = self._elapsed(), next(self._numbers)

        def call(payload: bytes) -> Any:
            return related._call(payload, None, traffic.packets, self._options.packet_gap)

        try:
            for service_us in work:
                if driver := self._drivers[index]:
                    await driver(call, self._rng)
                else:
                    outcome.reply = await call(encode_work(service_us))
        except DeadlineExceeded:
            outcome.result = "lost"
        except Overloaded:
            outcome.result = "refused"
        except Exception as error:  # a handler's error, or a driver's check
            reason = repr(error)
            if traffic.driver and not isinstance(error, CallError):
                source = (rack.folder / traffic.driver.rpartition(":")[0]).resolve()
                reason += f" at {place_of(error, source)}"
            outcome.result, outcome.reply = "failed", reason.encode()
        outcome.ended = self._elapsed()
        self._ended.append(outcome)
