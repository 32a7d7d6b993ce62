"""Makes a run's report from the load generator's outcomes and the servers' journals."""

import gc
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from racksched.client.load import Offered, Outcome
from racksched.client.summary import Summary
from racksched.model.trace import TraceRow
from racksched.testbed.audit import Audit, Key, Trace, count_findings, trace_requests
from racksched.testbed.delays import OwnDelays
from racksched.testbed.testbed import Testbed

TakeRows = Callable[[Iterable[TraceRow]], None]


@dataclass
class Report:
    """A run's figures. Only a report from `measure` has each request's outcome and trace too."""

    figures: dict[str, Any]
    offered: Offered
    traces: dict[Key, Trace] = field(default_factory=dict)

    def to_json(self) -> dict[str, Any]:
        """Return what `--json` prints."""
        return self.figures


class Recorder(Summary):
    """Summarises and audits a testbed's requests as they end, and keeps none of them."""

    def __init__(self, testbed: Testbed, on_rows: TakeRows | None = None) -> None:
        """`on_rows` gets a row for each request, in batches, in the order in which they left."""
        super().__init__(testbed.rack)
        self._testbed = testbed
        self._audit = Audit(testbed.journal_paths)
        self._delays = OwnDelays(testbed.setup.link_delays)
        self._on_rows = on_rows
        self._early_rows: dict[int, TraceRow] = {}  # by number; an earlier request is under way
        self._next_row = 0

    def take(self, outcomes: list[Outcome]) -> None:
        """Audit and count requests that have ended."""
        if outcomes:
            keys = [(each.client_id, each.request_id) for each in outcomes]
            ended_by = self.offered.started + max(each.ended for each in outcomes)
            self.record(outcomes, self._audit.judge(keys, ended_by))

    def record(self, outcomes: Sequence[Outcome], traces: Sequence[Trace]) -> None:
        """Count requests whose traces are known."""
        self.count(outcomes, [trace.server for trace in traces])
        self._delays.add(outcomes, traces)
        if self._on_rows:
            self._on_rows(self._rows_in_order(outcomes, traces))

    def report(self, findings: Counter[str] | None = None) -> Report:
        """Return the report. `findings` stand in for those of its own audit."""
        setup, summary = self._testbed.setup, self.figures()
        figures = {
            "switch": setup.switch,
            "endpoints": setup.endpoints,
            "policy": setup.rack.policy,
            **(findings or self._audit.finish()),
            **summary,
            **self._delays.judge(summary, sum(each.load for each in setup.rack.traffic)),
        }
        figures["problems"] += self._testbed.crashes
        return Report(figures, self.offered)

    def _rows_in_order(
        self, outcomes: Sequence[Outcome], traces: Sequence[Trace]
    ) -> list[TraceRow]:
        # Times are divided by the time scale, to match the simulator's traces.
        to_us, classes = 1e6 / self.offered.time_scale, self._testbed.rack.traffic
        for outcome, trace in zip(outcomes, traces, strict=True):
            self._early_rows[outcome.number] = TraceRow(
                outcome.due * to_us,
                outcome.ended * to_us,
                outcome.work * to_us,
                classes[outcome.traffic].name,
                trace.server or "",
                outcome.result,
            )
        rows = []
        while self._next_row in self._early_rows:
            rows.append(self._early_rows.pop(self._next_row))
            self._next_row += 1
        return rows


def measure(testbed: Testbed, offered: Offered, on_rows: TakeRows | None = None) -> Report:
    """Report on traffic whose outcomes were all kept, with every trace, as a drill needs."""
    recorder = Recorder(testbed, on_rows)
    recorder.start(offered)
    # These are many small objects with no cycles, and collecting would treble the time.
    gc.disable()
    try:
        traces = trace_requests(testbed.journals())
        outcomes = offered.outcomes
        recorder.record(outcomes, [traces[each.client_id, each.request_id] for each in outcomes])
    finally:
        gc.enable()
    report = recorder.report(count_findings(traces.values()))
    report.traces = traces
    return report
