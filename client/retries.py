"""When a client may retry. Both rules keep retries from feeding on the delay that they cause."""

import random
from collections.abc import Iterator

from racksched.protocol import tuning


def waits(retry: float, rng: random.Random) -> Iterator[float]:
    """Seconds from each retry to the next."""
    back_off = 1.0
    while True:
        back_off = min(back_off * tuning.BACK_OFF, tuning.MAX_BACK_OFF)
        yield retry * back_off * rng.uniform(1 - tuning.JITTER, 1 + tuning.JITTER)


class Budget:
    def __init__(self) -> None:
        self._left = tuning.BUDGET
        self._counted_to = 0.0

    def _earn(self, retries: float) -> None:
        if self._left < tuning.BUDGET:
            self._left = min(self._left + retries, tuning.BUDGET)

    def called(self) -> None:
        self._earn(tuning.EARNED_BY_CALL)

    def answered(self, mended: bool) -> None:
        self._earn(tuning.EARNED_BY_ANSWER + mended)

    def spend(self, now: float) -> bool:
        """False if there is no retry left to spend."""
        self._earn((now - self._counted_to) * tuning.EARNED_EACH_SECOND)
        self._counted_to = now
        if self._left < 1:
            return False
        self._left -= 1
        return True
