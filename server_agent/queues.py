"""Decides which waiting request runs next."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import Generic, TypeVar

from racksched.model.rack import Queue

T = TypeVar("T")


class Queues(Generic[T]):
    def __init__(self, queues: Sequence[Queue]) -> None:
        self._queues = queues
        self._waiting: list[deque[tuple[float, T]]] = [deque() for _ in queues]
        self._fair = any(queue.weight for queue in queues)
        self._served = [0.0] * len(queues)  # worker time over weight
        self._now_serving: dict[int, float] = {}  # for each priority, the last pick's `_served`

    def length(self, queue: int) -> int:
        return len(self._waiting[queue])

    def waiting(self, queue: int) -> Iterator[T]:
        return (item for _, item in self._waiting[queue])

    def top_priority(self) -> int:
        """Of the waiting requests; -1 if there are none."""
        pairs = zip(self._queues, self._waiting, strict=True)
        return max((queue.priority for queue, waiting in pairs if waiting), default=-1)

    def push(self, queue: int, item: T, now: float) -> None:
        if self._fair and not self._waiting[queue]:
            # Time spent idle earns no credit.
            floor = self._now_serving.get(self._queues[queue].priority, 0.0)
            self._served[queue] = max(self._served[queue], floor)
        self._waiting[queue].append((now, item))

    def remove(self, queue: int, item: T) -> None:
        waiting = self._waiting[queue]
        del waiting[next(index for index, (_, each) in enumerate(waiting) if each is item)]

    def pop(self, now: float) -> T | None:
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
        return queue.priority, (now - self._waiting[index][0][0]) / queue.target_us

    def charge(self, queue: int, seconds: float) -> None:
        if self._fair:
            self._served[queue] += seconds / (self._queues[queue].weight or 1.0)
