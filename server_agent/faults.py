"""Faults that drills plant in a server: handlers that fail, hang, or start slow."""

import asyncio
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from racksched.protocol.synthetic import PLANTED_FAULT
from racksched.server_agent.handlers import Handler, Uninterruptible
from racksched.server_agent.request import Request


@dataclass(frozen=True)
class PlantedFault:
    """What is wrong with a server. Its heartbeat goes on whatever this says."""

    fails: bool = False  # every handler raises at once
    hangs: bool = False  # every handler blocks for ever, and cannot be cancelled
    # Requests that start within `slow_for` seconds of the first take `slowdown` times as long.
    slowdown: float = 1.0
    slow_for: float = 0.0


HEALTHY = PlantedFault()


def plant_fault(handlers: Mapping[int, Handler], fault: PlantedFault) -> Mapping[int, Handler]:
    """Return the same coroutine functions, as they are on a server with this fault."""
    if fault == HEALTHY:
        return handlers
    if fault.hangs:
        return dict.fromkeys(handlers, Uninterruptible(lambda request: asyncio.Future()))
    slow_until: float | None = None

    def with_fault(handler: Handler) -> Handler:
        async def run(request: Request) -> Any:
            nonlocal slow_until
            if fault.fails:
                raise RuntimeError(PLANTED_FAULT)
            if slow_until is None:
                slow_until = time.monotonic() + fault.slow_for
            is_slow = time.monotonic() < slow_until
            reply = await handler(request)
            if is_slow and request._turn:
                await request.work(request._turn.used() * (fault.slowdown - 1))
            return reply

        return Uninterruptible(run) if isinstance(handler, Uninterruptible) else run

    return {service: with_fault(handler) for service, handler in handlers.items()}
