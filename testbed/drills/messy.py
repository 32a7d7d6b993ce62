"""The drills of messy faults, in which everything still runs: surges, sick servers and the like.

Those in `clean.py` are the faults in which something plainly stops.
"""

import signal
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

from racksched.client.load import Offered, Outcome
from racksched.client.summary import percentile_us
from racksched.model.rack import Rack
from racksched.server_agent.faults import PlantedFault
from racksched.testbed.audit import Trace
from racksched.testbed.drills.drill import Drill, arrivals, with_rack, with_timing
from racksched.testbed.offering import offer
from racksched.testbed.pacing import slowest_request
from racksched.testbed.recording import Report
from racksched.testbed.settings import Setup


def _impatient(setup: Setup) -> Setup:
    """Return the setup with a deadline that is short beside the drill."""
    deadline = max(1.0, 1.5 * slowest_request(setup.rack, setup.time_scale))
    return with_timing(setup, deadline=deadline, retry=deadline / 2, max_age=1.5 * deadline)


def _with_health(setup: Setup, **changes: Any) -> Setup:
    return with_rack(setup, health=replace(setup.rack.health, **changes))


def _at_load(rack: Rack, load: float) -> Rack:
    total = sum(each.load for each in rack.traffic)
    return replace(
        rack, traffic=tuple(replace(t, load=t.load * load / total) for t in rack.traffic)
    )


class Surge(Drill):
    """The load rises to twice the rack's capacity for a while.

    The remedy is overload control: deadlines on the wire, and the retry budget.
    """

    _PEAK = 2.0  # the load
    _START, _END = 0.15, 0.55  # fractions of the run

    def at_its_busiest(self, rack: Rack) -> Rack:
        """Return the rack at the surge's load."""
        return _at_load(rack, self._PEAK)

    def prepare(self, setup: Setup) -> Setup:
        """Shorten the deadline, and make the run long enough to see the recovery."""
        self.load = replace(self.load, overload_control=self.remedy)
        # A short queue would refuse the excess by itself, and so stand in for the remedy.
        scheduler = replace(setup.rack.scheduler, max_queue=100_000)
        setup = with_rack(_impatient(setup), scheduler=scheduler)
        self.last_at_least(2.5 * setup.rack.timing.deadline / (1 - self._END))
        return setup

    def script(self) -> Iterator[float]:
        """Send the extra load from a second generator."""
        rack, length = self.setup.rack, (self._END - self._START) * self.load.duration
        more = _at_load(rack, max(self._PEAK - sum(each.load for each in rack.traffic), 0.01))
        yield self._START
        self._extra = offer(
            self.testbed, replace(self.load, duration=length, seed=self.load.seed ^ 1), rack=more
        )
        self._began, self._ended = self._extra.started, self._extra.started + length
        self.events += [(self._began, "the surge begins"), (self._ended, "it ends")]
        self._calm_again = self._ended + 2 * rack.timing.deadline

    def complete(self, offered: Offered) -> None:
        """Add the second generator's requests, on the first one's clock."""
        shift = self._extra.started - offered.started
        offered.planned += self._extra.planned
        offered.retries += self._extra.retries
        offered.outcomes += [
            replace(each, due=each.due + shift, sent=each.sent + shift, ended=each.ended + shift)
            for each in self._extra.outcomes
        ]

    def is_cut_off(self, outcome: Outcome, trace: Trace, started: float) -> bool:
        """Excuse requests that were lost in the surge, or within two deadlines after it."""
        first = self._began - self.setup.rack.timing.deadline
        return not trace.is_split and first <= started + outcome.due < self._calm_again

    def judge(self, report: Report) -> None:
        """Check that the workers did useful work in the surge, and that the rack then recovered."""
        start, outcomes, rack = report.offered.started, report.offered.outcomes, self.setup.rack
        done = [each for each in outcomes if each.result == "completed"]
        work = sum(each.work for each in done if self._began <= start + each.ended <= self._ended)
        goodput = work / (self._ended - self._began) / rack.workers
        after = [each for each in outcomes if start + each.due >= self._calm_again]
        before = [each for each in done if start + each.due < self._began]
        report.figures["goodput"] = round(goodput, 4)
        for name, some in (("p50_before_us", before), ("p50_after_us", after)):
            report.figures[name] = percentile_us(sorted(o.ended - o.due for o in some), 0.5)
        self.promises["most of the workers' time went to answers that came in time"] = goodput > 0.5
        self.promises["two deadlines after the surge, every request succeeded"] = all(
            each.result == "completed" for each in after
        ) and bool(after)


class _SickServer(Drill):
    """One server has `fault`, and must be ejected for `reason`. The remedy is that ejection."""

    fewest_servers = 3
    fault: PlantedFault
    reason: str

    def prepare(self, setup: Setup) -> Setup:
        self._victim = setup.rack.servers[len(setup.rack.servers) // 2].name
        self._ejections, self._ejected_at = 0, 0.0
        setup = replace(setup, apart=(self._victim,), planted_faults={self._victim: self.fault})
        setup = _with_health(setup, back_off=self.load.duration / 8)
        return setup if self.remedy else _with_health(setup, max_ejected=0)

    def script(self) -> Iterator[float]:
        for step in range(1, 20):
            yield step / 20
            found = self.server_status(self._victim)
            if found["ejections"] > self._ejections and found["reason"] == self.reason:
                self._ejections, now = found["ejections"], self.mark(f"{self._victim} is out")
                self._ejected_at = self._ejected_at or now

    def judge(self, report: Report) -> None:
        self.promises[f"it was taken out, as {self.reason}"] = self._ejections > 0


class BlackHole(_SickServer):
    """A server fails every request at once, so that it always looks idle."""

    fault, reason = PlantedFault(fails=True), "failing"

    def judge(self, report: Report) -> None:
        """Check that only its requests failed, and that it was tried again after its back-off."""
        super().judge(report)
        figures, equal = report.figures, 1 / len(self.setup.rack.servers)
        figures["problems"] = [each for each in figures["problems"] if " failed: " not in each]
        failed = (each for each in report.offered.outcomes if each.result == "failed")
        culprits = {report.traces[each.client_id, each.request_id].server for each in failed}
        self.promises["only its requests failed, and fewer than an equal share"] = (
            culprits == {self._victim} and figures["failed"] < equal * figures["sent"]
        )
        self.promises["it was tried again"] = self._ejections > 1


class HungServer(_SickServer):
    """A server's handlers block for ever, while its heartbeat goes on."""

    fault, reason = PlantedFault(hangs=True), "hung"
    usual_policy = "round-robin"

    def prepare(self, setup: Setup) -> Setup:
        """Shorten the deadline, and run for long enough that several pass."""
        setup = _impatient(setup)
        self.last_at_least(5 * setup.rack.timing.deadline)
        return super().prepare(setup)

    def is_cut_off(self, outcome: Outcome, trace: Trace, started: float) -> bool:
        """Excuse the requests that reached the hung server."""
        return any(server == self._victim for server, _ in trace.lines)

    def judge(self, report: Report) -> None:
        """Check that it was ejected in good time."""
        super().judge(report)
        waited = self._ejected_at - report.offered.started
        self.promises["that took at most four deadlines"] = (
            0 < waited <= 4 * self.setup.rack.timing.deadline
        )


class RollingRestart(Drill):
    """Each server is stopped and restarted in turn, a quarter of the rack at a time.

    The remedy is the graceful stop. Without it, each agent is killed.
    """

    fewest_servers = 3
    _SECONDS_EACH = 2.5

    @staticmethod
    def _batches(rack: Rack) -> list[list[str]]:
        names, size = [server.name for server in rack.servers], max(len(rack.servers) // 4, 1)
        return [names[start : start + size] for start in range(0, len(names), size)]

    @classmethod
    def usual_duration(cls, rack: Rack) -> float:
        """Leave time for every batch of servers."""
        return max(super().usual_duration(rack), cls._SECONDS_EACH * len(cls._batches(rack)))

    def prepare(self, setup: Setup) -> Setup:
        """Give each server a process of its own, and shorten its leaving and its return."""
        self._last_stop = 0.0
        # An agent lingers for two retries, and a whole slow start would outlast the next stop.
        retry = max(0.25, slowest_request(setup.rack, setup.time_scale))
        setup = with_timing(_with_health(setup, slow_start=0.5), retry=retry)
        return replace(setup, apart=tuple(server.name for server in setup.rack.servers))

    def _restart(self, name: str) -> None:
        self._last_stop = self.mark(f"{name} stops")
        self.testbed.kill(f"agent {name}", signal.SIGTERM if self.remedy else signal.SIGKILL)
        self.testbed.start_agent(name)
        self.testbed.wait_until(lambda: self.server_status(name)["state"] == "active", name)

    def script(self) -> Iterator[float]:
        """Restart the batches, evenly spread over the run."""
        batches = self._batches(self.setup.rack)
        for number, batch in enumerate(batches):
            yield 0.05 + 0.8 * number / len(batches)
            with ThreadPoolExecutor(len(batch)) as pool:
                list(pool.map(self._restart, batch))

    def judge(self, report: Report) -> None:
        """Check that no request was refused."""
        if self._last_stop > report.offered.started + self.load.duration:
            report.figures["warnings"].append("the last restarts had no traffic; raise --duration")
        self.promises["no request was refused"] = report.figures["refused"] == 0


class ColdStart(Drill):
    """A server joins, and is ten times slower at first. The remedy is the slow start."""

    fewest_servers = 3
    usual_policy = "round-robin"
    _COLD = PlantedFault(slowdown=10, slow_for=2)

    def prepare(self, setup: Setup) -> Setup:
        """Pick the server that joins."""
        self._joiner = setup.rack.servers[-1].name
        setup = replace(setup, apart=(self._joiner,))
        return setup if self.remedy else _with_health(setup, slow_start=0)

    def before_traffic(self) -> None:
        """Take that server out."""
        self.testbed.kill(f"agent {self._joiner}", signal.SIGTERM)

    def script(self) -> Iterator[float]:
        """Start it again, cold, and see whether the controller eases it in."""
        yield 0.15
        self.testbed.start_agent(self._joiner, self._COLD)
        self.testbed.wait_until(
            lambda: self.server_status(self._joiner)["state"] == "active", self._joiner
        )
        self._joined = self.mark(f"{self._joiner} joins, ten times slower")
        self._warming = self.server_status(self._joiner)["reason"] == "warming"

    def judge(self, report: Report) -> None:
        """Check that it got well under an equal share while it was cold."""
        servers, warm = self.setup.rack.servers, self._joined + self._COLD.slow_for
        cold = {each.name: arrivals(report, each.name, self._joined, warm) for each in servers}
        few = cold[self._joiner] < 0.6 * sum(cold.values()) / len(servers)
        self.promises["it was eased in"] = self._warming and few
        self.promises["it did get requests"] = (
            arrivals(report, self._joiner, 0, time.monotonic()) > 0
        )
        self.promises["no request was refused"] = report.figures["refused"] == 0
