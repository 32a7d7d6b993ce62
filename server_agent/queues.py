"""A server's queues, and the rule by which the next request is picked from them.

The highest priority goes first. Among equals, if the queues have weights, the one that has had
least of the workers' time for its weight goes first. Otherwise the one does whose first request has
waited longest, measured against the queue's latency target.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import Generic, TypeVar

from racksched.model.rack import Queue

T = TypeVar("T")


class Queues(Generic[T]):
    """Items that wait, each in the queue of some position in `queues`."""

    def __init__(self, queues: Sequence[Queue]) -> None:
        self._queues = queues
        self._waiting: list[deque[tuple[float, T]]] = [deque() for _ in queues]  # and since when
        self._fair = any(queue.weight for queue in queues)
        self._served = [0.0] * len(queues)  # the workers' time that each has had, over its weight
        self._now_serving: dict[int, float] = {}  # for each priority, the last pick's `_served`

    def length(self, queue: int) -> int:
        """Return how many items wait in a queue."""
        return len(self._waiting[queue])

    def waiting(self, queue: int) -> Iterator[T]:
        """Yield a queue's items, from its front."""
        return (item for _, item in self._waiting[queue])

    def top_priority(self) -> int:
        """Return the highest priority of the waiting items, or -1 if there are none."""
        pairs = zip(self._queues, self._waiting, strict=True)
        return max((queue.priority for queue, waiting in pairs if waiting), default=-1)

    def push(self, queue: int, item: T, now: float) -> None:
        """Put an item at the back of a queue."""
        if self._fair and not self._waiting[queue]:
            # A queue earns no credit while it is empty, or it could later starve the others.
            floor = self._now_serving.get(self._queues[queue].priority, 0.0)
            self._served[queue] = max(self._served[queue], floor)
        self._waiting[queue].append((now, item))

    def remove(self, queue: int, item: T) -> None:
        """Take an item out of its queue, wherever it stands."""
        waiting = self._waiting[queue]
        del waiting[next(index for index, (_, each) in enumerate(waiting) if each is item)]

    def pop(self, now: float) -> T | None:
        """Take and return the item that goes next, or None if none waits."""
        if len(self._waiting) == 1:
            return self._waiting[0].popleft()[1] if self._waiting[0] else None
        ready = [index for index, waiting in enumerate(self._waiting) if waiting]
        if not ready:
            return None
        best = max(ready, key=lambda index: self._claim(index, now))
        self._now_serving[self._queues[best].priority] = self._served[best]
        return self._waiting[best].popleft()[1]

    def _claim(self, index: int, now: float) -> tuple[int, float]:
        queue = self._queues[index]
        if self._fair:
            return queue.priority, -self._served[index]
        waiting_since, _ = self._waiting[index][0]
        return queue.priority, (now - waiting_since) / queue.target_us

    def charge(self, queue: int, seconds: float) -> None:
        """Note that one of a queue's items has had a worker for this long."""
        if self._fair:
            self._served[queue] += seconds / (self._queues[queue].weight or 1.0)
