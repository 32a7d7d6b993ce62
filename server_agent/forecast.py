"""How long a request would take on this server, and so whether to keep it.

native/engine/forecast.c does the same in C.
"""

from racksched.protocol import tuning
from racksched.server_agent.workers import Job, Workers


class Forecast:
    """Goes by each queue's length, and its mean service time over the last few requests."""

    def __init__(self, workers: Workers, queues: int) -> None:
        self.mean_cost = [0.0] * queues  # seconds
        self._samples = [0] * queues
        self._workers = workers

    def learn(self, job: Job, cut_short: bool) -> None:
        """Add a job that has run, and has left the workers, to its queue's mean."""
        queue = job.queue
        # A job that was cut short says only that it needed more than it had.
        if cut_short and job.used <= self.mean_cost[queue]:
            return
        self._samples[queue] = min(self._samples[queue] + 1, tuning.COST_MEMORY)
        self.mean_cost[queue] += (job.used - self.mean_cost[queue]) / self._samples[queue]

    def wait(self, queue: int, now: float) -> float:
        """Return the seconds that a new job would wait in this queue. Every worker must be busy."""
        ages = [job.used_by(now) for job in self._workers.running]
        # The running jobs are the better guide if all have outlasted the mean, or there is none.
        each = max(self.mean_cost[queue], min(ages)) if self._samples[queue] else max(ages)
        return self._wait_at(queue, each)

    def _wait_at(self, queue: int, each: float) -> float:
        """Return the wait of a new job, if every job takes `each` seconds."""
        return (self._workers.queues.length(queue) + 1) * each / self._workers.count

    def to_refuse(self, job: Job, now: float) -> Job | None:
        """Return None if a new job can finish in time, and otherwise the job to refuse.

        That is the new one, or one that waits in its way. If time is short, this also suspends
        time-slicing.
        """
        workers, mean = self._workers, self.mean_cost[job.queue]
        if not workers.queues.length(job.queue):
            return None
        left, needed = job.deadline - now, self._wait_at(job.queue, mean) + job.cost
        if needed > tuning.STRAINED * left:
            workers.unsliced_until = now + min(needed, left)
        if needed <= tuning.HOPELESS * left:
            return None
        # The oldest goes if that is enough, so that a surge's last requests do not turn away the
        # first that follow it. It saves its own time, and as much is allowed for the mean's drift.
        oldest = workers.oldest_unstarted(job.queue)
        saved = 2 * mean / workers.count
        if oldest and oldest.deadline <= job.deadline and needed - saved <= tuning.HOPELESS * left:
            return oldest
        return job

    def is_too_late(self, job: Job, now: float) -> bool:
        """Tell whether starting a job now would only hold up the others in its queue."""
        would_be_late = not job.started and now + job.cost > job.deadline
        return would_be_late and self._workers.queues.length(job.queue) > 0
