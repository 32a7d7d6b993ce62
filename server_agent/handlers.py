"""Turns what users supply as handlers into coroutines that the agent can run."""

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


@dataclass(frozen=True)
class Uninterruptible:
    """A handler whose work would go on if it were cancelled, so it keeps its worker to the end."""

    start: Handler

    def __call__(self, request: Request) -> Any:
        return self.start(request)


class Synthetic:
    """Waits for the service time that the request names, and answers with the server's name."""

    def __init__(self, time_scale: float) -> None:
        self._time_scale = time_scale

    def cost(self, request: Request) -> float:
        return decode_work(request.payload) * self._time_scale

    async def handle(self, request: Request) -> bytes:
        await request.work(self.cost(request))
        return request.server.encode()


def from_rack_file(rack: Rack, default: Handler) -> dict[str, Handler]:
    refuse_native(service.handler for service in rack.services)
    return {
        service.name: load_function(service.handler, rack.folder) if service.handler else default
        for service in rack.services
    }


class Pool:
    """Runs plain functions off the event loop: in threads, or in processes to use many cores."""

    def __init__(self, workers: int, processes: bool) -> None:
        self._workers = workers
        self._processes = processes
        self._executor: Executor | None = None

    def adapt(self, rack: Rack, handlers: Handler | Mapping[str, Handler]) -> dict[int, Handler]:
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
        if self._executor:
            self._executor.shutdown(wait=False, cancel_futures=True)
