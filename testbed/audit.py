"""Checks affinity against what the servers say that they received."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from racksched.server_agent.journal import Happened, Line

Key = tuple[int, int]


@dataclass
class Trace:
    """One request's lines from all the journals, in order of time."""

    lines: list[tuple[str, Line]] = field(default_factory=list)

    def where(self, happened: Happened) -> list[tuple[str, Line]]:
        return [(server, line) for server, line in self.lines if line.happened == happened]

    @property
    def holders(self) -> set[str]:
        """Servers that got a packet and did not hand the request back."""
        kept = Counter(server for server, _ in self.where(Happened.RECEIVED))
        kept.subtract(server for server, _ in self.where(Happened.HANDED_BACK))
        return set(+kept)

    @property
    def is_split(self) -> bool:
        return len(self.holders) > 1

    @property
    def ran_twice(self) -> bool:
        steps = [line.step for _, line in self.where(Happened.STARTED)]
        return len(steps) > len(set(steps))

    @property
    def server(self) -> str | None:
        return next((server for server, _ in self.where(Happened.STARTED)), None)


def trace_requests(journals: Mapping[str, Iterable[Line]]) -> dict[Key, Trace]:
    lines = [(server, line) for server, journal in journals.items() for line in journal]
    traces: dict[Key, Trace] = defaultdict(Trace)
    for server, line in sorted(lines, key=lambda pair: pair[1].time):
        traces[line.client_id, line.request_id].lines.append((server, line))
    return traces
