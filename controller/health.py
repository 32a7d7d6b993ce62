"""Decides which servers are alive, from the switch's count of each one's packets."""

from collections.abc import Iterable, Sequence

# So that one long pause of the whole machine is not taken for death.
_MISSED_POLLS = 3


class Health:
    def __init__(self) -> None:
        self._last: dict[int, tuple[int, float, int]] = {}  # count, when it last rose, polls since

    def observe(
        self, servers: Iterable[int], heard: Sequence[int], now: float, dead_after: float
    ) -> tuple[set[int], set[int]]:
        """The servers that spoke since the last poll, and those silent for too long."""
        spoke, dead, last = set(), set(), {}
        for server in servers:
            count, since, polls = self._last.get(server, (heard[server], now, 0))
            if heard[server] != count:
                spoke.add(server)
                since, polls = now, 0
            elif now - since >= dead_after and polls >= _MISSED_POLLS:
                dead.add(server)
            last[server] = heard[server], since, polls + 1
        self._last = last
        return spoke, dead
