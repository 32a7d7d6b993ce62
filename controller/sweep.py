"""Decides which entries are stale. Slots hold no age: a key seen twice is at least that old."""

from collections.abc import Collection, Sequence

from racksched.controller.device import Slot


class StaleFinder:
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
        """Of `slots`, read between two times, those too old or whose server is not in `servers`."""
        self._first_seen = {slot[:4]: self._first_seen.get(slot[:4], ended) for slot in slots}
        # A reclaim frees all of a request's entries, so only the one that decides may condemn it.
        deciding = {(slot.client_id, slot.request_id): slot for slot in sorted(slots)}
        return [
            slot
            for slot in deciding.values()
            if started - self._first_seen[slot[:4]] > max_age or slot.server not in servers
        ]
