"""Checks affinity against what the servers say that they received."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from racksched.server_agent.journal import Happened, Line

Key = tuple[int, int]
# Looking up an enum's member costs more than the rest of a line's work.
_STARTED, _HANDED_BACK = int(Happened.STARTED), int(Happened.HANDED_BACK)


@dataclass(slots=True)
class Trace:
    """One request's lines from all the journals, in order of time."""

    lines: list[tuple[str, Line]] = field(default_factory=list)
    server: str | None = None  # the first to run it
    hand_backs: int = 0
    runs: int = 0
    travelled: bool = False  # whether more than one server saw it

    def add(self, server: str, line: Line) -> None:
        if self.lines and server != self.lines[0][0]:
            self.travelled = True
        self.lines.append((server, line))
        if line.happened == _STARTED:
            self.server, self.runs = self.server or server, self.runs + 1
        elif line.happened == _HANDED_BACK:
            self.hand_backs += 1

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
        return self.travelled and len(self.holders) > 1

    @property
    def ran_twice(self) -> bool:
        return self.runs > 1 and self.runs > len({n.step for _, n in self.where(Happened.STARTED)})


def trace_requests(journals: Mapping[str, Iterable[Line]]) -> dict[Key, Trace]:
    lines = [(server, line) for server, journal in journals.items() for line in journal]
    traces: dict[Key, Trace] = defaultdict(Trace)
    for server, line in sorted(lines, key=lambda pair: pair[1].time):
        traces[line.client_id, line.request_id].add(server, line)
    return traces
