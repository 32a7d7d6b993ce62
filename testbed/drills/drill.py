"""What all drills share: a run under load, a script of faults beside it, and promises after."""

import threading
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from typing import Any, ClassVar

from racksched.client.load import LoadOptions, Offered, Outcome
from racksched.errors import InputError, RackSchedError
from racksched.model.rack import Rack, Timing
from racksched.testbed.audit import Key, Trace
from racksched.testbed.offering import Progress, offer
from racksched.testbed.pacing import stretch_timing
from racksched.testbed.recording import Report, measure
from racksched.testbed.run import RunOptions, set_up
from racksched.testbed.settings import Setup
from racksched.testbed.testbed import Testbed

_SHORTEST = 6.0
_MEANINGS = {
    "affinity_violations": "no request reached two servers unless a fault allows it",
    "stale_entries": "no entry is left in the ReqTable",
    "lost": "every request was answered, but for those cut off",
    "strays": "no packet strayed to a second server",
    "reexecuted": "no request ran twice",
}


def with_rack(setup: Setup, **changes: Any) -> Setup:
    return replace(setup, rack=replace(setup.rack, **changes))


def with_timing(setup: Setup, **changes: float) -> Setup:
    return with_rack(setup, timing=replace(setup.rack.timing, **changes))


def arrivals(report: Report, server: str, start: float, end: float) -> int:
    """Requests whose first packet to arrive anywhere reached `server` between two times."""
    firsts = (trace.lines[0] for trace in report.traces.values() if trace.lines)
    return sum(name == server and start <= line.time <= end for name, line in firsts)


class Drill:
    # Figures that must be 0, besides affinity_violations and stale_entries.
    zeros: ClassVar[tuple[str, ...]] = ("lost", "strays", "reexecuted")
    fewest_servers = 1
    packet_gap = 0.0
    usual_policy: ClassVar[str | None] = None  # one that the fault would hurt, if none is given
    most_packets = 20_000  # a second, which leaves room for restarts and retries
    testbed: Testbed

    def __init__(self, rack: Rack, options: RunOptions, remedy: bool = True) -> None:
        if len(rack.servers) < self.fewest_servers:
            raise rack.error("servers", f"this drill needs {self.fewest_servers} servers; add some")
        if options.duration < _SHORTEST:
            raise InputError(f"--duration: a fault and its cure need {_SHORTEST:g}s; give more")
        self.options = options
        self.remedy = remedy
        self.events: list[tuple[float, str]] = []  # on the monotonic clock
        self.promises: dict[str, bool] = {}
        self._over = threading.Event()
        setup = set_up(self.at_its_busiest(rack), options, self.most_packets)
        self.load = LoadOptions(
            options.duration, options.seed, setup.time_scale, "socket", self.packet_gap
        )
        rack = stretch_timing(
            replace(setup.rack, traffic=rack.traffic, timing=Timing(1.5, 3.0, 4.0)),
            setup.time_scale,
        )
        # Restarts need a core too.
        self.setup = self.prepare(replace(setup, rack=rack, spin=False))

    @classmethod
    def usual_duration(cls, rack: Rack) -> float:
        return 10.0

    def at_its_busiest(self, rack: Rack) -> Rack:
        """What the time scale must suit."""
        return rack

    def last_at_least(self, seconds: float) -> None:
        """A slow machine stretches time, and with it the deadlines that a promise waits out."""
        self.load = replace(self.load, duration=max(self.load.duration, seconds))

    def before_traffic(self) -> None:
        """Runs once the rack is up."""

    def complete(self, offered: Offered) -> None:
        """Add any requests that the script sent."""

    def server_status(self, name: str) -> dict[str, Any]:
        servers: list[dict[str, Any]] = self.testbed.status()["servers"]
        return next(each for each in servers if each["name"] == name)

    def prepare(self, setup: Setup) -> Setup:
        return setup

    def script(self) -> Iterator[float]:
        """Injects the fault. Each yield waits until that fraction of the run has passed."""
        yield from ()

    def is_cut_off(self, outcome: Outcome, trace: Trace, started: float) -> bool:
        """Whether the request's own server, or the switch, died under it."""
        return False

    def is_stray(self, key: Key, trace: Trace) -> bool:
        """Whether an injected fault explains this split, as the promise allows."""
        return False

    def judge(self, report: Report) -> None:
        """Add the drill's own promises."""

    def mark(self, event: str) -> float:
        self.events.append((now := time.monotonic(), event))
        return now

    def run(self, on_progress: Progress = lambda _: None) -> Report:
        with Testbed(self.setup) as self.testbed, ThreadPoolExecutor(1) as pool:
            self.before_traffic()
            script = pool.submit(self._perform, time.monotonic())
            try:
                offered = offer(self.testbed, self.load, on_progress)
            except BaseException:
                self._over.set()
                raise
            script.result()
            self.complete(offered)
            stale = self._stale_entries()
            report = measure(self.testbed, offered)
            self._count(report)
            report.figures["stale_entries"] = stale
            for figure in ("affinity_violations", "stale_entries", *self.zeros):
                self.promises[_MEANINGS[figure]] = report.figures[figure] == 0
            self.judge(report)
        report.figures["promises"] = self.promises
        report.figures["problems"] += [f"broken: {p}" for p, ok in self.promises.items() if not ok]
        return report

    def _perform(self, started: float) -> None:
        for fraction in self.script():
            if self._over.wait(started + fraction * self.load.duration - time.monotonic()):
                return

    def _stale_entries(self) -> int | None:
        """Counted from the registers, once the sweep has had its time. None with no controller."""
        give_up_at, entries = time.monotonic() + 2 * self.setup.rack.timing.max_age, None
        while entries != 0 and time.monotonic() < give_up_at:
            time.sleep(0.2)
            with suppress(RackSchedError):
                entries = self.testbed.status(read_table=True)["entries"]
        return entries

    def _count(self, report: Report) -> None:
        counts: Counter[str] = Counter()
        for outcome in report.offered.outcomes:
            trace = report.traces[key := (outcome.client_id, outcome.request_id)]
            if not (trace.is_split or outcome.result == "lost"):
                continue
            if self.is_cut_off(outcome, trace, report.offered.started):
                counts.update(["cut_off", *(["cut_off_timed_out"] * (outcome.result == "lost"))])
                continue
            counts["lost"] += outcome.result == "lost"
            if trace.is_split:
                counts["strays" if self.is_stray(key, trace) else "affinity_violations"] += 1
        for figure in ("affinity_violations", "strays", "lost", "cut_off", "cut_off_timed_out"):
            report.figures[figure] = counts[figure]
