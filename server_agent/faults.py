"""Faults that drills plant in a server."""

import asyncio
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from racksched.protocol.synthetic import PLANTED_FAULT
from racksched.server_agent.handlers import Handler, Uninterruptible
from racksched.server_agent.request import Request
from racksched.server_agent.workers import Job


@dataclass(frozen=True)
class PlantedFault:
    fails: bool = False  # every handler raises at once
    hangs: bool = False  # every handler blocks for ever, past cancelling; the heartbeat goes on
    slowdown: float = 1.0  # requests take this many times as long ...
    slow_for: float = 0.0  # ... if they start within these seconds of the first


HEALTHY = PlantedFault()


def plant_fault(handlers: Mapping[int, Handler], fault: PlantedFault) -> Mapping[int, Handler]:
    """The same coroutine functions, as they are on a server with this fault."""
    if fault == HEALTHY:
        return handlers
    if fault.hangs:
        return dict.fromkeys(handlers, Uninterruptible(lambda request: asyncio.Future()))
    first_start: list[float] = []

    def sicken(handler: Handler) -> Handler:
        async def run(request: Request) -> Any:
            if fault.fails:
                raise RuntimeError(PLANTED_FAULT)
            first_start[:] = first_start or [time.monotonic()]
            slow = time.monotonic() - first_start[0] < fault.slow_for
            reply = await handler(request)
            if slow and isinstance(job := request._turn, Job):
                used = job.used + time.monotonic() - job.since
                await request.work(used * (fault.slowdown - 1))
            return reply

        return Uninterruptible(run) if isinstance(handler, Uninterruptible) else run

    return {service: sicken(handler) for service, handler in handlers.items()}
