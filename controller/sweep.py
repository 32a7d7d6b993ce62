"""Decides which ReqTable entries are stale, because the reply that would free them was lost.

Slots hold no age. But a key that two sweeps both saw is at least as old as the time between them.
"""

from collections.abc import Collection, Sequence

from racksched.controller.device import Slot


class StaleFinder:
    """Remembers from sweep to sweep when each entry was first seen."""

    def __init__(self) -> None:
        self._first_seen: dict[tuple[int, ...], float] = {}

    def stale(
        self,
        slots: Sequence[Slot],
        started: float,
        ended: float,
        max_age: float,
        servers: Collection[int],
    ) -> list[Slot]:
        """Return the `slots` that are older than `max_age`, or whose server is not in `servers`.

        The slots were read between the times `started` and `ended`.
        """
        self._first_seen = {slot[:4]: self._first_seen.get(slot[:4], ended) for slot in slots}
        # A reclaim frees all of a request's entries, so only the one that decides may condemn it.
        deciding = {(slot.client_id, slot.request_id): slot for slot in sorted(slots)}
        return [
            slot
            for slot in deciding.values()
            if started - self._first_seen[slot[:4]] > max_age or slot.server not in servers
        ]
