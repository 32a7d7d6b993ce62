"""When a client may retry: after waits that grow, and within a budget.

Both keep retries from feeding on the delay that they cause. `protocol.tuning` has the figures.
"""

import random
from collections.abc import Iterator

from racksched.protocol import tuning


def waits(retry: float, rng: random.Random) -> Iterator[float]:
    """Yield the seconds from each retry to the next, given the wait before the first."""
    back_off = 1.0
    while True:
        back_off = min(back_off * tuning.BACK_OFF, tuning.MAX_BACK_OFF)
        # The jitter keeps calls that were lost together from being retried together.
        yield retry * back_off * rng.uniform(1 - tuning.JITTER, 1 + tuning.JITTER)


class Budget:
    """The retries that one client may still send. It starts full."""

    def __init__(self) -> None:
        self._left = tuning.BUDGET
        self._counted_to = 0.0

    def _earn(self, retries: float) -> None:
        if self._left < tuning.BUDGET:
            self._left = min(self._left + retries, tuning.BUDGET)

    def called(self) -> None:
        """Earn a little for a new call."""
        self._earn(tuning.EARNED_BY_CALL)

    def answered(self, mended: bool) -> None:
        """Earn for an answer, and get a whole retry back if one `mended` a loss."""
        self._earn(tuning.EARNED_BY_ANSWER + (1 if mended else 0))

    def spend(self, now: float) -> bool:
        """Take one retry, or return False if none is left."""
        self._earn((now - self._counted_to) * tuning.EARNED_EACH_SECOND)
        self._counted_to = now
        if self._left < 1:
            return False
        self._left -= 1
        return True
