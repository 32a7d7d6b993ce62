"""How long a request would take here, and so whether to take it."""

from racksched.protocol import tuning
from racksched.server_agent.workers import Job, Workers


class Forecast:
    def __init__(self, workers: Workers, queues: int) -> None:
        self.mean_cost = [0.0] * queues
        self._seen = [0] * queues
        self._workers = workers

    def learn(self, job: Job, cut_short: bool) -> None:
        # One that was cut short says only that it needed more.
        if cut_short and job.used <= self.mean_cost[job.queue]:
            return
        seen = self._seen[job.queue] = min(self._seen[job.queue] + 1, tuning.COST_MEMORY)
        self.mean_cost[job.queue] += (job.used - self.mean_cost[job.queue]) / seen

    def wait(self, queue: int) -> float:
        return self._wait_at(queue, self.mean_cost[queue])

    def _wait_at(self, queue: int, each: float) -> float:
        return (self._workers.waiting(queue) + 1) * each / self._workers.count

    def wait_to_hand_back(self, queue: int) -> float:
        """When every running job has outlasted the mean, or there is none yet, it goes by them."""
        ages = self._workers.ages() or [0.0]
        each = max(self.mean_cost[queue], min(ages)) if self._seen[queue] else max(ages)
        return self._wait_at(queue, each)

    def to_refuse(self, job: Job, now: float) -> Job | None:
        """None if a new job can finish in time. Otherwise the job itself, or one in its way.

        The oldest goes if that is enough, so that a surge's last requests do not turn away the
        first that follow it.
        """
        workers = self._workers
        if not workers.waiting(job.queue):
            return None
        left, needed = job.deadline - now, self.wait(job.queue) + job.cost
        if needed > tuning.STRAINED * left:
            workers.unsliced_until = now + min(needed, left)
        if needed <= tuning.HOPELESS * left:
            return None
        oldest = workers.oldest_unstarted(job.queue)
        # The one that goes, and as much again for the mean's own drift.
        saved = 2 * self.mean_cost[job.queue] / workers.count
        if oldest and oldest.deadline <= job.deadline and needed - saved <= tuning.HOPELESS * left:
            return oldest
        return job

    def is_too_late(self, job: Job, now: float) -> bool:
        """Whether starting it now would only hold up the others."""
        return now + job.cost > job.deadline and self._workers.waiting(job.queue) > 0
