"""Checks affinity against what the servers say that they received.

Every server of a testbed writes a journal, with a line for each packet that it receives and each
request that it starts, hands back or answers. The lines of one request, from all the journals, are
its trace. A trace shows whether the request was split between servers, or ran twice.
"""

import math
import os
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from racksched.protocol.journal import LINE
from racksched.server_agent.journal import Happened, Line

Key = tuple[int, int]  # a request's client ID and request ID
# Looking up an enum's member costs more than the rest of a line's work.
_STARTED, _HANDED_BACK = int(Happened.STARTED), int(Happened.HANDED_BACK)
_ANSWERED = int(Happened.ANSWERED)
_LINES_PER_READ = 256
# Does what `Line._make` does, in half the time.
_as_line: Callable[[tuple[Any, ...]], Line] = partial(tuple.__new__, Line)


@dataclass(slots=True)
class Trace:
    """One request's lines from all the journals, each with its server's name, in order of time."""

    lines: list[tuple[str, Line]] = field(default_factory=list)
    server: str | None = None  # the first to run it
    hand_backs: int = 0
    runs: int = 0
    travelled: bool = False  # whether more than one server saw it

    @classmethod
    def of(cls, lines: Iterable[tuple[str, Line]]) -> "Trace":
        """Make the trace of lines that are in any order."""
        trace = cls()
        for server, line in sorted(lines, key=lambda pair: pair[1].time):
            trace.add(server, line)
        return trace

    def add(self, server: str, line: Line) -> None:
        """Append the request's next line."""
        if self.lines and server != self.lines[0][0]:
            self.travelled = True
        self.lines.append((server, line))
        if line.happened == _STARTED:
            self.server = self.server or server
            self.runs += 1
        elif line.happened == _HANDED_BACK:
            self.hand_backs += 1

    def where(self, happened: Happened) -> list[tuple[str, Line]]:
        """Return the lines of one kind."""
        return [(server, line) for server, line in self.lines if line.happened == happened]

    @property
    def holders(self) -> set[str]:
        """The servers that got a packet and did not hand the request back."""
        kept = Counter(server for server, _ in self.where(Happened.RECEIVED))
        kept.subtract(server for server, _ in self.where(Happened.HANDED_BACK))
        return {server for server, packets in kept.items() if packets > 0}

    @property
    def is_split(self) -> bool:
        """Whether two servers each kept some of its packets, which affinity forbids."""
        return self.travelled and len(self.holders) > 1

    @property
    def ran_twice(self) -> bool:
        """Whether any of its steps was started more than once."""
        if self.runs < 2:
            return False
        return self.runs > len({line.step for _, line in self.where(Happened.STARTED)})


def count_findings(traces: Iterable[Trace]) -> Counter[str]:
    """Count split requests, repeated ones and hand-backs, under the report's keys."""
    findings = Counter({"affinity_violations": 0, "reexecuted": 0, "hand_backs": 0})
    for trace in traces:
        if trace.travelled or trace.runs > 1 or trace.hand_backs:
            findings["affinity_violations"] += trace.is_split
            findings["reexecuted"] += trace.ran_twice
            findings["hand_backs"] += trace.hand_backs
    return findings


def trace_requests(journals: Mapping[str, Iterable[Line]]) -> dict[Key, Trace]:
    """Return every request's trace at once. A request that no server saw has an empty one."""
    lines: dict[Key, list[tuple[str, Line]]] = defaultdict(list)
    for server, journal in journals.items():
        for line in journal:
            lines[line.client_id, line.request_id].append((server, line))
    return defaultdict(Trace, {key: Trace.of(own) for key, own in lines.items()})


class _JournalReader:
    """Follows a journal that its server may still be writing."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._offset = 0
        self._reached = 0.0  # the time of the last line that was read

    def read_past(self, moment: float) -> Iterator[list[Line]]:
        """Yield, in batches, the unread lines that were written by `moment`, and a few more.

        A native server reserves space ahead, which reads as lines with no time. They mark the end
        of a live journal. With an infinite `moment` they are skipped, since a server that was
        killed and restarted has written on beyond them.
        """
        if self._reached > moment or not self._path.exists():
            return
        with self._path.open("rb", buffering=0) as file:
            while self._reached <= moment:
                size = _LINES_PER_READ * LINE.size
                if moment != math.inf:
                    size = _finished_bytes(os.pread(file.fileno(), size, self._offset))
                # A line's time is written last. Reading again, after that time has been seen, is
                # what makes sure that the rest of the line is there too.
                data = os.pread(file.fileno(), size, self._offset)
                if not (size := len(data) - len(data) % LINE.size):
                    return
                self._offset += size
                if lines := [_as_line(row) for row in LINE.iter_unpack(data[:size]) if row[-1]]:
                    self._reached = lines[-1].time
                    yield lines


def _finished_bytes(data: bytes) -> int:
    """Return how many bytes at the start of `data` are lines that have their time."""

    def is_blank(index: int) -> bool:
        return not LINE.unpack_from(data, index * LINE.size)[-1]

    return LINE.size * bisect_left(range(len(data) // LINE.size), True, key=is_blank)


class Audit:
    """Judges each request as it ends, and so holds only the traces of those under way.

    A packet can reach a server after its request has been judged. `finish` judges any such request
    again from the whole journals, so the counts are exactly those of `trace_requests`.
    """

    def __init__(self, journals: Mapping[str, Path]) -> None:
        """`journals` gives the path of each server's journal."""
        self._journals = journals
        self._readers = {server: _JournalReader(path) for server, path in journals.items()}
        self._open: dict[Key, Trace] = defaultdict(Trace)
        self._findings = count_findings([])

    def judge(self, keys: Iterable[Key], ended_by: float) -> list[Trace]:
        """Judge requests that had ended by a time on the monotonic clock. Return their traces."""
        self._read_past(ended_by)
        traces = [self._open.pop(key) if key in self._open else Trace() for key in keys]
        # The journals are read one after another, so lines from several servers need sorting.
        traces = [Trace.of(trace.lines) if trace.travelled else trace for trace in traces]
        self._findings.update(count_findings(traces))
        return traces

    def finish(self) -> Counter[str]:
        """Return the findings for the whole run, as `count_findings` does."""
        self._read_past(math.inf)
        if late := self._open:
            whole = trace_requests({name: self._lines_of(name, late) for name in self._journals})
            for key, trace in whole.items():
                judged = Counter(trace.lines) - Counter(late[key].lines)
                self._findings.subtract(count_findings([Trace.of(judged.elements())]))
            self._findings.update(count_findings(whole.values()))
        return self._findings

    def _read_past(self, moment: float) -> None:
        for server, reader in self._readers.items():
            for lines in reader.read_past(moment):
                for line in lines:
                    key = line.client_id, line.request_id
                    # An answer to a request that has been judged, as lost, changes no finding.
                    if line.happened != _ANSWERED or key in self._open:
                        self._open[key].add(server, line)

    def _lines_of(self, server: str, keys: Container[Key]) -> Iterator[Line]:
        for lines in _JournalReader(self._journals[server]).read_past(math.inf):
            yield from (line for line in lines if (line.client_id, line.request_id) in keys)
