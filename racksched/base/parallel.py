"""Runs simulations side by side. Threads will do, since the compiled model releases the GIL."""

import os
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from queue import SimpleQueue
from typing import TypeVar

from racksched.base.waiting import next_item

Key = TypeVar("Key")
Value = TypeVar("Value")
Progress = Callable[[float], None]  # is told the fraction that is done


def run_all(
    tasks: Mapping[Key, Callable[[Progress], Value]], jobs: int | None, tell: Progress
) -> dict[Key, Value]:
    """Run the tasks, and return their results under the same keys.

    It uses every core unless `jobs` says otherwise, and `tell` hears the fraction that is done.
    Each task must call its own argument now and then, so that an error or Ctrl-C can stop it.
    """
    stopping = threading.Event()

    def check(_: float) -> None:
        if stopping.is_set():
            raise CancelledError

    pool = ThreadPoolExecutor(jobs or _cores())
    try:
        futures = {key: pool.submit(task, check) for key, task in tasks.items()}
        finished: SimpleQueue[Future[Value]] = SimpleQueue()
        for future in futures.values():
            future.add_done_callback(finished.put)
        for done in range(1, len(futures) + 1):
            next_item(finished).result()
            tell(done / len(futures))
        return {key: future.result() for key, future in futures.items()}
    finally:
        stopping.set()
        pool.shutdown(cancel_futures=True)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
