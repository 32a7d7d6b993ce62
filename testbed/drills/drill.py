"""What all drills share: a run under load, a script of faults beside it, and promises after it.

A drill is a subclass of `Drill`. It usually overrides `prepare` to change the rack, `script` to
inject its fault, and `judge` to add its own promises.
"""

import threading
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from typing import Any, ClassVar

from racksched.client.load import LoadOptions, Offered, Outcome, refuse_stock_traffic
from racksched.codegen.policy_needs import POLICY_KEYS
from racksched.errors import InputError, RackSchedError
from racksched.model.rack import Rack, Timing
from racksched.testbed.audit import Key, Trace
from racksched.testbed.offering import Progress, offer
from racksched.testbed.pacing import stretch_timing
from racksched.testbed.recording import Report, measure
from racksched.testbed.run import RunOptions, set_up
from racksched.testbed.settings import Setup
from racksched.testbed.testbed import Testbed

_SHORTEST = 6.0  # seconds
# Short enough that stale entries are swept, and lost requests given up, within a drill.
_TIMING = Timing(retry=1.5, deadline=3.0, max_age=4.0)
_MEANINGS = {
    "affinity_violations": "no request reached two servers unless a fault allows it",
    "stale_entries": "no entry is left in the ReqTable",
    "lost": "every request was answered, but for those cut off",
    "strays": "no packet strayed to a second server",
    "reexecuted": "no request ran twice",
}


def with_rack(setup: Setup, **changes: Any) -> Setup:
    """Return the setup with those fields of its rack changed."""
    return replace(setup, rack=replace(setup.rack, **changes))


def with_timing(setup: Setup, **changes: float) -> Setup:
    """Return the setup with those of its rack's time-outs changed."""
    return with_rack(setup, timing=replace(setup.rack.timing, **changes))


def arrivals(report: Report, server: str, start: float, end: float) -> int:
    """Count the requests that first arrived at `server` between two monotonic times."""
    firsts = (trace.lines[0] for trace in report.traces.values() if trace.lines)
    return sum(name == server and start <= line.time <= end for name, line in firsts)


class Drill:
    """A run with one fault, which checks that the rack keeps its promises through it."""

    # Figures that must be 0, besides affinity_violations and stale_entries.
    zeros: ClassVar[tuple[str, ...]] = ("lost", "strays", "reexecuted")
    fewest_servers = 1
    packet_gap = 0.0  # seconds between the packets of one request
    usual_policy: ClassVar[str | None] = None  # one that the fault would hurt, if none is given
    most_packets = 20_000  # a second, which leaves room for restarts and retries
    testbed: Testbed

    def __init__(self, rack: Rack, options: RunOptions, remedy: bool = True) -> None:
        """With `remedy` off, the drill should fail. Raises InputError if the rack is too small."""
        refuse_stock_traffic(rack)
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
            replace(setup.rack, traffic=rack.traffic, timing=_TIMING),
            setup.time_scale,
        )
        # The ends never poll in a drill, since whatever restarts needs a core too.
        self.setup = self.prepare(replace(setup, rack=rack, spin=False))

    @classmethod
    def usual_duration(cls, rack: Rack) -> float:
        """Return the seconds of traffic to send if the user names none."""
        return 10.0

    def at_its_busiest(self, rack: Rack) -> Rack:
        """Return the rack with the drill's heaviest traffic, which the time scale must suit."""
        return rack

    def last_at_least(self, seconds: float) -> None:
        """Lengthen the run if need be, as when a slow machine has stretched the deadlines."""
        self.load = replace(self.load, duration=max(self.load.duration, seconds))

    def before_traffic(self) -> None:
        """Do anything that must come after the rack is up, and before its first request."""

    def complete(self, offered: Offered) -> None:
        """Add to `offered` any requests that the script sent itself."""

    def server_status(self, name: str) -> dict[str, Any]:
        """Return what the controller says of one server just now."""
        servers: list[dict[str, Any]] = self.testbed.status()["servers"]
        return next(each for each in servers if each["name"] == name)

    def prepare(self, setup: Setup) -> Setup:
        """Return the setup to run, with the remedy turned off if `self.remedy` is false."""
        return setup

    def script(self) -> Iterator[float]:
        """Inject the fault, in a thread beside the traffic.

        Yielding a fraction waits until that much of the run has passed.
        """
        yield from ()

    def is_cut_off(self, outcome: Outcome, trace: Trace, started: float) -> bool:
        """Whether this request's loss or split is excused, as when its own server died under it."""
        return False

    def is_stray(self, key: Key, trace: Trace) -> bool:
        """Whether an injected fault explains this split, as the promise of affinity allows."""
        return False

    def judge(self, report: Report) -> None:
        """Add the drill's own entries to `self.promises`."""

    def mark(self, event: str) -> float:
        """Note an event for the plot, and return its time on the monotonic clock."""
        self.events.append((now := time.monotonic(), event))
        return now

    def run(self, on_progress: Progress = lambda _: None) -> Report:
        """Run the drill. Its report has `promises`, and a problem for each one that broke."""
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
            with suppress(RackSchedError):  # A drill may end with no controller.
                status = self.testbed.status()
                report.figures |= {key: status[key] for key in POLICY_KEYS}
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
        """Count the ReqTable's entries once the sweep has had its time. None with no controller."""
        give_up_at, entries = time.monotonic() + 2 * self.setup.rack.timing.max_age, None
        while entries != 0 and time.monotonic() < give_up_at:
            time.sleep(0.2)
            with suppress(RackSchedError):
                entries = self.testbed.status(read_table=True)["entries"]
        return entries

    def _count(self, report: Report) -> None:
        """Sort the lost and the split requests into the excused and the rest."""
        counts: Counter[str] = Counter()
        for outcome in report.offered.outcomes:
            trace = report.traces[key := (outcome.client_id, outcome.request_id)]
            if not (trace.is_split or outcome.result == "lost"):
                continue
            if self.is_cut_off(outcome, trace, report.offered.started):
                counts["cut_off"] += 1
                counts["cut_off_timed_out"] += outcome.result == "lost"
                continue
            counts["lost"] += outcome.result == "lost"
            if trace.is_split:
                counts["strays" if self.is_stray(key, trace) else "affinity_violations"] += 1
        for figure in ("affinity_violations", "strays", "lost", "cut_off", "cut_off_timed_out"):
            report.figures[figure] = counts[figure]
