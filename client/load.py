"""Open-loop load: requests leave at Poisson times, however slow the answers are."""

import asyncio
import heapq
import random
import socket
import time
from collections.abc import Callable, Container, Iterator, Mapping
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from typing import Any

from racksched.base.usercode import load_function, place_of
from racksched.client.api import Client
from racksched.errors import CallError, DeadlineExceeded, InputError, Overloaded
from racksched.model.rack import ClientHost, Rack
from racksched.native.binding.references import refuse_native
from racksched.protocol import tuning
from racksched.protocol.endpoint import OpenSocket
from racksched.protocol.synthetic import encode_work

MAX_REQUESTS = 5_000_000


@dataclass(slots=True)
class Outcome:
    """Times are seconds from the start of the run."""

    traffic: int
    client_id: int
    request_id: int
    due: float
    work: float  # stretched seconds of service
    ended: float = 0.0
    result: str = "completed"  # or lost, refused, failed
    reply: bytes = b""
    sent: float = 0.0  # when its first packet left


@dataclass
class Offered:
    started: float  # on the monotonic clock
    duration: float
    time_scale: float
    planned: int = 0
    retries: int = 0
    outcomes: list[Outcome] = field(default_factory=list)


@dataclass(frozen=True)
class LoadOptions:
    duration: float
    seed: int = 1
    time_scale: float = 1.0
    transport: str = "socket"
    packet_gap: float = 0.0
    overload_control: bool = True  # deadlines on the wire, and the retry budget


def _arrivals(
    rack: Rack, index: int, options: LoadOptions
) -> Iterator[tuple[float, int, list[float]]]:
    """Each class has its own stream, so a change of policy or of another class leaves it alone."""
    traffic, rng = rack.traffic[index], random.Random(f"{options.seed}/{index}")
    rate, due = rack.rate_rps(traffic) / traffic.steps / options.time_scale, 0.0
    while (due := due + rng.expovariate(rate)) < options.duration:
        yield due, index, [traffic.workload.draw_us(rng) for _ in range(traffic.steps)]


def check_size(rack: Rack, options: LoadOptions) -> None:
    expected = sum(map(rack.rate_rps, rack.traffic)) * options.duration / options.time_scale
    if expected > MAX_REQUESTS:
        raise InputError(
            f"that would be {expected:,.0f} requests, and the limit is {MAX_REQUESTS:,}; "
            "shorten --duration, or raise --time-scale"
        )


def schedule(
    rack: Rack, options: LoadOptions, senders: Container[str]
) -> Iterator[tuple[float, int, ClientHost, list[float]]]:
    """When each request of these clients is due, its class, its client and its steps' work."""
    streams = [_arrivals(rack, index, options) for index in range(len(rack.traffic))]
    owners = [rack.client(each.client) if each.client else None for each in rack.traffic]
    for number, (due, index, work) in enumerate(heapq.merge(*streams)):
        host = owners[index] or rack.clients[number % len(rack.clients)]
        if host.name in senders:
            yield due, index, host, work


class Cutoff:
    """When a generator that is behind stops sending. One stall is forgiven; slowness is not."""

    def __init__(self, duration: float) -> None:
        self._end = duration + tuning.GRACE
        self._lateness = self._longest_stall = 0.0
        self._passed = False

    def has_passed(self, due: float, elapsed: float) -> bool:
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
        check_size(rack, options)
        refuse_native(traffic.driver for traffic in rack.traffic)
        self._rack = rack
        self._options = options
        self._sockets = sockets or {client.name: socket.socket for client in rack.clients}
        self._drivers = [t.driver and load_function(t.driver, rack.folder) for t in rack.traffic]
        self._rng = random.Random(options.seed)

    async def run(self, on_progress: Callable[[float], None] = lambda elapsed: None) -> Offered:
        rack, options = self._rack, self._options
        async with AsyncExitStack() as stack:
            clients = {
                name: await stack.enter_async_context(
                    Client(rack, name, transport=options.transport, open_socket=opener)
                )
                for name, opener in self._sockets.items()
            }
            for client in clients.values():
                client._overload_control = options.overload_control
            offered = Offered(time.monotonic(), options.duration, options.time_scale)
            tasks = await stack.enter_async_context(asyncio.TaskGroup())
            cutoff = Cutoff(options.duration)
            for number, (due, index, host, work) in enumerate(schedule(rack, options, clients)):
                offered.planned += 1
                if cutoff.has_passed(due, elapsed := time.monotonic() - offered.started):
                    continue
                # After a stall it catches up in bursts, not by one request a turn of the loop.
                if due > elapsed or number % 16 == 0:
                    await asyncio.sleep(due - elapsed)
                outcome = Outcome(index, host.id, 0, due, sum(work) * options.time_scale / 1e6)
                offered.outcomes.append(outcome)
                tasks.create_task(self._request(clients[host.name], outcome, work, offered.started))
                if number % 16 == 0:
                    on_progress(due)
        offered.retries = sum(client.retries for client in clients.values())
        return offered

    async def _request(
        self, client: Client, outcome: Outcome, work: list[float], started: float
    ) -> None:
        rack, traffic = self._rack, self._rack.traffic[outcome.traffic]
        related = client.related(
            traffic.steps,
            service=rack.services[traffic.service].name,
            queue=rack.queues[traffic.queue].name,
            locality=rack.localities[traffic.locality - 1].name if traffic.locality else None,
        )
        outcome.request_id = related.request_id

        def call(payload: bytes) -> Any:
            return related._call(payload, None, traffic.packets, self._options.packet_gap)

        outcome.sent = time.monotonic() - started
        try:
            for service_us in work:
                if driver := self._drivers[outcome.traffic]:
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
        outcome.ended = time.monotonic() - started
