"""The scheduler within a server: which jobs hold its workers, and which wait.

A worker is a permit to run, not a thread. A job keeps one until it ends or is preempted.
native/engine/workers.c does the same in C.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from racksched.model.rack import Queue, Scheduler
from racksched.server_agent.queues import Queues


@dataclass(eq=False, slots=True)
class Job:
    """An admitted request, as the scheduler sees it. Times are seconds."""

    queue: int
    cost: float  # the work that it is expected to need
    deadline: float = math.inf  # when its caller gives up
    number: int = 0  # counts up in the order of admission
    record: Any = None  # of its request, in the cache
    used: float = 0.0  # the worker's time that it had before its current slice
    since: float = 0.0  # when its current slice began
    running: bool = False
    started: bool = False
    owner: Any = None  # for the application to set, once it has taken the job up

    def used_by(self, now: float) -> float:
        """Return all the worker's time that it has had."""
        return self.used + (now - self.since) if self.running else self.used


class Workers:
    """`count` workers, and the queues in front of them."""

    def __init__(
        self, count: int, queues: Sequence[Queue], scheduler: Scheduler, time_scale: float
    ) -> None:
        self.count = count
        self.running: list[Job] = []  # in the order that their slices began
        self.queues: Queues[Job] = Queues(queues)
        self.loads = [0] * len(queues)  # for each queue, the jobs that wait or run
        self.unsliced_until = 0.0  # no quantum ends before this
        self._priorities = [queue.priority for queue in queues]
        self._has_priorities = len(set(self._priorities)) > 1
        self._quantum = scheduler.quantum_us * (time_scale / 1e6)
        if scheduler.discipline == "fcfs":
            self._quantum = math.inf

    @property
    def all_busy(self) -> bool:
        """Whether a new job would have to wait."""
        return len(self.running) >= self.count

    def submit(self, job: Job, now: float) -> None:
        """Put a job at the back of its queue."""
        self.loads[job.queue] += 1
        self.queues.push(job.queue, job, now)

    def dispatch(self, now: float) -> Job | None:
        """Give a free worker the job that goes next, and return it. None if either is lacking."""
        job = None if self.all_busy else self.queues.pop(now)
        if job:
            job.since, job.running = now, True
            self.running.append(job)
        return job

    def remove(self, job: Job, now: float) -> None:
        """Take a job out, whether it runs or waits, and add its last slice to its `used`."""
        self.loads[job.queue] -= 1
        if not job.running:
            self.queues.remove(job.queue, job)
            return
        self.queues.charge(job.queue, now - job.since)
        job.used, job.running = job.used_by(now), False
        self.running.remove(job)

    def preempt(self, job: Job, now: float) -> None:
        """Send a running job to the back of its queue."""
        self.remove(job, now)
        self.submit(job, now)

    def slice_end(self, job: Job) -> float:
        """Return when a running job's quantum is used up."""
        return max(job.since + self._quantum, self.unsliced_until)

    def outranked(self) -> Job | None:
        """Return the running job of the lowest priority, if a higher one waits."""
        if not (self._has_priorities and self.running):
            return None
        lowest = min(self.running, key=lambda job: self._priorities[job.queue])
        return lowest if self._is_outranked(lowest) else None

    def should_yield(self, job: Job, now: float) -> bool:
        """Tell whether a running job whose caller waits has used its quantum, or is outranked."""
        return now < job.deadline and (now >= self.slice_end(job) or self._is_outranked(job))

    def oldest_unstarted(self, queue: int) -> Job | None:
        """Return the first job in a queue that has never run."""
        return next((job for job in self.queues.waiting(queue) if not job.started), None)

    def work_left(self, queue: int, now: float) -> float:
        """Return the seconds of work that a queue's jobs are still expected to need."""
        left = 0.0
        for job in (*self.queues.waiting(queue), *self.running):
            if job.queue == queue:
                left += max(job.cost - job.used_by(now), 0.0)
        return left

    def _is_outranked(self, job: Job) -> bool:
        return self._has_priorities and self.queues.top_priority() > self._priorities[job.queue]
