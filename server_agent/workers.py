"""A server's workers: permits to run, handed out by the queues and given back at checkpoints."""

import asyncio
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from racksched.model.rack import Queue, Scheduler
from racksched.server_agent.queues import Queues


@dataclass(eq=False, slots=True)
class Job:
    queue: int
    cost: float  # expected seconds of work
    go: Callable[[], object]  # starts or resumes it
    used: float = 0.0
    since: float = 0.0  # when its current slice began
    deadline: float = math.inf
    started: bool = False
    nap: "asyncio.Future[None] | None" = None


def wake(future: "asyncio.Future[None] | None") -> None:
    if future and not future.done():
        future.set_result(None)


class Workers:
    def __init__(
        self, count: int, queues: Sequence[Queue], scheduler: Scheduler, time_scale: float
    ) -> None:
        self.count = count
        self.unsliced_until = 0.0  # no quantum ends before this
        self._priorities = [queue.priority for queue in queues]
        self._queues: Queues[Job] = Queues(queues)
        self._running: set[Job] = set()
        self._loads = [0] * len(queues)
        preempts = scheduler.discipline != "fcfs"
        self._quantum = scheduler.quantum_us * time_scale / 1e6 if preempts else math.inf

    @property
    def all_busy(self) -> bool:
        return len(self._running) >= self.count

    def waiting(self, queue: int) -> int:
        return self._queues.length(queue)

    @property
    def held(self) -> int:
        """Requests waiting or running, in all queues."""
        return sum(self._loads)

    def is_running(self, job: Job) -> bool:
        return job in self._running

    def ages(self) -> list[float]:
        """The time that each running job has had."""
        now = time.monotonic()
        return [job.used + now - job.since for job in self._running]

    def oldest_unstarted(self, queue: int) -> Job | None:
        return next((job for job in self._queues.waiting(queue) if not job.started), None)

    def load(self, queue: int) -> int:
        """Requests waiting or running."""
        return self._loads[queue]

    def work_left(self, queue: int) -> float:
        now = time.monotonic()
        left = [job.cost - job.used for job in self._queues.waiting(queue)]
        left += [j.cost - j.used - (now - j.since) for j in self._running if j.queue == queue]
        return sum(max(seconds, 0.0) for seconds in left)

    def submit(self, job: Job) -> None:
        self._loads[job.queue] += 1
        self._queues.push(job.queue, job, time.monotonic())
        if len(self._running) < self.count:
            self._dispatch()
            return
        if len(self._priorities) == 1:
            return
        napping = (each for each in self._running if each.nap and not each.nap.done())
        lowest = min(napping, key=lambda each: self._priorities[each.queue], default=None)
        if lowest and self._outranked(lowest):
            wake(lowest.nap)

    def finish(self, job: Job) -> bool:
        """Whether it is running or waiting. True if its worker found nothing else to do."""
        self._loads[job.queue] -= 1
        if job not in self._running:
            self._queues.remove(job.queue, job)
            return False
        self._end_slice(job)
        self._running.discard(job)
        return not self._dispatch()

    def _outranked(self, job: Job) -> bool:
        return self._queues.top_priority() > self._priorities[job.queue]

    def _slice_end(self, job: Job) -> float:
        return max(job.since + self._quantum, self.unsliced_until)

    def _end_slice(self, job: Job) -> None:
        now = time.monotonic()
        self._queues.charge(job.queue, now - job.since)
        job.used += now - job.since
        job.since = now

    def _dispatch(self) -> bool:
        job = self._queues.pop(now := time.monotonic())
        if job:
            job.since, job.started = now, True
            self._running.add(job)
            job.go()
        return job is not None

    async def checkpoint(self, job: Job) -> None:
        """Go to the back of the queue if the quantum is used up or a higher priority waits."""
        if job not in self._running:  # a task that its handler left behind, or runs alongside
            return
        if time.monotonic() < self._slice_end(job) and not self._outranked(job):
            return
        self._end_slice(job)
        self._running.discard(job)
        turn: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        job.go = lambda: wake(turn)
        self._queues.push(job.queue, job, job.since)
        self._dispatch()
        await turn

    async def occupy(self, job: Job, seconds: float) -> None:
        loop = asyncio.get_running_loop()
        goal = job.used + time.monotonic() - job.since + seconds
        while (left := goal - job.used) > time.monotonic() - job.since:
            job.nap = nap = loop.create_future()
            slice_end = math.inf
            if job in self._running:
                slice_end = 0.0 if self._outranked(job) else self._slice_end(job)
            timer = loop.call_at(min(job.since + left, slice_end), wake, nap)
            try:
                await nap
            finally:
                timer.cancel()
            if left > time.monotonic() - job.since:
                await self.checkpoint(job)
