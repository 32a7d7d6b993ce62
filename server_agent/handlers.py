"""Turns what users supply as handlers into coroutine functions, which is what a runner takes."""

import asyncio
import inspect
import multiprocessing
from collections.abc import Callable, Mapping
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

from racksched.base.usercode import load_function
from racksched.model.rack import Rack, position
from racksched.native.binding.references import refuse_native
from racksched.protocol.synthetic import decode_work
from racksched.server_agent.failures import guarded
from racksched.server_agent.request import Request

Handler = Callable[[Request], Any]
_SPEED_CHECK = 0.02  # seconds between a long synthetic request's looks at its server's speed


@dataclass(frozen=True)
class Uninterruptible:
    """A handler whose work would go on if it were cancelled, so it keeps its worker to the end."""

    start: Handler

    def __call__(self, request: Request) -> Any:
        """Return an awaitable of the handler's result."""
        return self.start(request)


class Synthetic:
    """The handler of a service that names none: it takes as long as each request asks.

    At a `speed` of 0.5 that is twice as long, and at 0 the workers are stalled.
    """

    def __init__(self, time_scale: float, speed: float = 1.0) -> None:
        self._time_scale = time_scale
        self._speed = speed

    def set_speed(self, speed: float) -> None:
        """Change the speed, for running requests too. Any thread may call it."""
        self._speed = speed

    def cost(self, request: Request) -> float:
        """Predict a request's seconds. A server knows its speed, but not how long a stall lasts."""
        return decode_work(request.payload) * self._time_scale / (self._speed or 1.0)

    async def handle(self, request: Request) -> bytes:
        """Hold a worker for the request's service time, and answer with the server's name."""
        left, turn = decode_work(request.payload) * self._time_scale, request._turn
        while turn and left >= (speed := self._speed) * _SPEED_CHECK:
            before = turn.used()
            await request.work(_SPEED_CHECK)
            left = max(left - (turn.used() - before) * speed, 0.0)
        if turn:
            await request.work(left / speed)
        return request.server.encode()


def from_rack_file(rack: Rack, default: Handler) -> dict[str, Handler]:
    """Load each service's handler, by the service's name. Raises InputError if one cannot be."""
    refuse_native(service.handler for service in rack.services)
    return {
        service.name: load_function(service.handler, rack.folder) if service.handler else default
        for service in rack.own_services
    }


class Pool:
    """Runs plain functions off the event loop: in threads, or in processes to use many cores."""

    def __init__(self, workers: int, processes: bool) -> None:
        self._workers = workers
        self._processes = processes
        self._executor: Executor | None = None

    def adapt(self, rack: Rack, handlers: Handler | Mapping[str, Handler]) -> dict[int, Handler]:
        """Return a coroutine function for each service's position. Raises InputError.

        `handlers` is one for all the services, or a mapping from their names.
        """
        if not isinstance(handlers, Mapping):
            handlers = {service.name: handlers for service in rack.services}
        return {
            position("service", name, rack.services): self._awaitable(handler)
            for name, handler in handlers.items()
        }

    def _awaitable(self, handler: Handler) -> Handler:
        if any(map(inspect.iscoroutinefunction, (handler, type(handler).__call__))):
            return handler

        async def run(request: Request) -> Any:
            executor = self._executor = self._executor or self._make_executor()
            try:
                return await asyncio.wrap_future(
                    executor.submit(guarded, handler, replace(request, _turn=None))
                )
            except BrokenExecutor:
                # One crashed process takes its pool with it, but need not take the server.
                if self._executor is executor:
                    self._executor = None
                raise

        return Uninterruptible(run)

    def _make_executor(self) -> Executor:
        if self._processes:
            return ProcessPoolExecutor(self._workers, multiprocessing.get_context("spawn"))
        return ThreadPoolExecutor(self._workers)

    def close(self) -> None:
        """Stop the threads or processes, without waiting for those that are busy."""
        if self._executor:
            self._executor.shutdown(wait=False, cancel_futures=True)
        self._executor = None
