"""The drills of clean faults, in which something is plainly lost, stopped or changed.

Those in `messy.py` are the faults that leave everything running, but badly. A drill's `script`
yields the fraction of the run at which it is to go on.
"""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

from racksched.client.load import Outcome
from racksched.model.rack import ReqTable, Timing
from racksched.protocol.wire import PacketType
from racksched.server_agent.journal import Happened
from racksched.testbed.audit import Key, Trace
from racksched.testbed.drills.drill import Drill, arrivals, with_rack, with_timing
from racksched.testbed.recording import Report
from racksched.testbed.settings import Faults, Setup
from racksched.testbed.shim import Fault, read_faults

# Seconds. No packet is on its way for longer, even on a busy machine.
_IN_FLIGHT = 0.25


class Loss(Drill):
    """Every link loses, duplicates and reorders packets. The remedy is the marked retry."""

    zeros = ("lost",)
    most_packets = 2000  # the shim is Python

    def prepare(self, setup: Setup) -> Setup:
        """Put faults on the links. Without the remedy, the first retry would come too late."""
        deadline = setup.rack.timing.deadline
        setup = with_timing(setup, retry=deadline / 25 if self.remedy else deadline)
        return replace(setup, faults=Faults())

    @cached_property
    def _faults(self) -> dict[Key, list[Fault]]:
        return read_faults(self.testbed.folder / "faults.log")

    def is_stray(self, key: Key, trace: Trace) -> bool:
        """Look for the cause among the faults that the shim logged for this request."""
        return explains_stray(self._faults.get(key, []), trace)

    def judge(self, report: Report) -> None:
        """Check that every kind of fault happened, and that only strays ran twice."""
        kinds = {fault.kind for faults in self._faults.values() for fault in faults}
        self.promises["packets were lost, duplicated and reordered"] = len(kinds) == 3
        twice = (trace for trace in report.traces.values() if trace.ran_twice)
        self.promises["only a stray ran twice"] = all(trace.is_split for trace in twice)


def explains_stray(faults: list[Fault], trace: Trace) -> bool:
    """Whether a request's own `faults` explain each packet that reached a second server.

    A packet may stray only if a fault made it reach the switch while its request had no entry.
    """
    home = trace.server or trace.lines[0][0]
    arrivals = [line for server, line in trace.where(Happened.RECEIVED) if server != home]
    answers = [line.time for _, line in trace.where(Happened.ANSWERED)]
    # A duplicate and a reordered packet both reach the switch later than their request does.
    delayed = {f.packet_type for f in faults if f.to_switch and f.kind != "lost"}
    for line in arrivals:
        after_reply = bool(answers) and line.time > answers[0]
        if line.packet_type == PacketType.RETRY:
            # Any fault can cause a retry; its slot was freed and reused, or not yet taken.
            allowed = bool(faults) if after_reply else bool(delayed)
        elif line.packet_type == PacketType.HAND_BACK or not after_reply:
            # It belongs to a request that a retry got to first, or that was moved by a hand-back.
            overtaken = any(seen.packet_type == PacketType.RETRY for _, seen in trace.lines)
            handed_back = bool(trace.where(Happened.HANDED_BACK))
            allowed = (bool(delayed) and overtaken) or (bool(faults) and handed_back)
        else:
            # The reply had freed the entry, so this very packet must have been delayed.
            allowed = line.packet_type in delayed
        if not allowed:
            return False
    return True


class ServerCrash(Drill):
    """A server is killed, and later restarted. The remedy is the controller's health check."""

    zeros = ("lost",)
    fewest_servers = 2

    def prepare(self, setup: Setup) -> Setup:
        """Pick the victim. Without the remedy, the controller never gives up on a silent server."""
        self._victim = setup.rack.servers[len(setup.rack.servers) // 2].name
        setup = replace(setup, apart=(self._victim,))
        setup = with_timing(
            setup, retry=setup.rack.timing.deadline / 6, dead_after=Timing.dead_after
        )
        return setup if self.remedy else with_timing(setup, dead_after=math.inf)

    def _delivered(self) -> int:
        return int(self.server_status(self._victim)["packets"])

    def script(self) -> Iterator[float]:
        """Kill the server, see that the switch stops sending to it, and restart it."""
        yield 0.2
        self.testbed.kill(f"agent {self._victim}")
        self._crashed = self.mark(f"{self._victim} crashes")
        time.sleep(1)
        delivered = self._delivered()
        yield 0.6
        self.promises["the dead server got nothing after 1 s"] = self._delivered() == delivered
        self.testbed.start_agent(self._victim)
        self._restarted = self.mark(f"{self._victim} restarts")

    def is_cut_off(self, outcome: Outcome, trace: Trace, started: float) -> bool:
        """Excuse what the victim held, and what was sent before its death could be noticed."""
        early = [name for name, line in trace.lines if line.time < self._crashed]
        blind = self._crashed - _IN_FLIGHT <= started + outcome.due <= self._crashed + 1
        return self._victim in early or (blind and not trace.is_split)

    def judge(self, report: Report) -> None:
        """Check that the server was used again."""
        returned = arrivals(report, self._victim, self._restarted, time.monotonic())
        self.promises["it got requests again once it had restarted"] = returned > 0


class SwitchRestart(Drill):
    """The switch is killed, and later restarted. The remedy is the controller's reconnection."""

    zeros = ("lost",)

    def prepare(self, setup: Setup) -> Setup:
        """Give each request a few retries."""
        self._back = 0.0
        return with_timing(setup, retry=setup.rack.timing.deadline / 3)

    def script(self) -> Iterator[float]:
        """Kill and restart the switch, and note when it has its program again."""
        yield 0.2
        if not self.remedy:
            self.testbed.kill("controller")
        self._stopped = self.mark("the switch stops")
        self.testbed.kill("switch")
        yield 0.3
        self.testbed.start_switch()
        self.mark("it restarts")
        for step in range(31, 90):
            yield step / 100
            if self.testbed.is_serving():
                self._back = self.mark("it is programmed")
                return

    def is_cut_off(self, outcome: Outcome, trace: Trace, started: float) -> bool:
        """Excuse requests that were under way while the switch was gone."""
        back = self._back or self._stopped
        return started + outcome.ended >= self._stopped and started + outcome.due <= back

    def judge(self, report: Report) -> None:
        """Check that the new switch was programmed."""
        self.promises["the controller programmed the new switch"] = bool(self._back)


class ControllerRestart(Drill):
    """The controller is killed and restarted. The remedy is to adopt the switch's tables."""

    fewest_servers = 4

    def script(self) -> Iterator[float]:
        """Drain a server, restart the controller, and see that it knows of the drain."""
        drained = self.setup.rack.servers[0].name
        yield 0.15
        self.testbed.control("drain", server=drained)
        yield 0.3
        before = self.testbed.status()
        self.testbed.kill("controller")
        self._gone = self.mark("the controller is killed")
        yield 0.55
        self.testbed.start_controller(replace_program=not self.remedy)
        self._back = self.mark("it restarts")
        self.testbed.wait_until(self.testbed.is_serving, "the controller")
        after = self.testbed.status()
        states = [[server["state"] for server in each["servers"]] for each in (before, after)]
        self.promises[f"it adopted the switch, with {drained} still drained"] = (
            after["adopted"] and states[0] == states[1]
        )

    def judge(self, report: Report) -> None:
        """Check that requests were answered while there was no controller."""
        start, outcomes = report.offered.started, report.offered.outcomes
        meanwhile = (
            o for o in outcomes if self._gone < start + o.due < start + o.ended < self._back
        )
        self.promises["traffic flowed with no controller"] = any(
            outcome.result == "completed" for outcome in meanwhile
        )


class Reconfigure(Drill):
    """Servers leave and return between the packets of requests.

    The remedy is the ReqTable. Without room there, requests go by their hash, and a change of
    membership moves the hash's buckets.
    """

    fewest_servers = 6
    packet_gap = 0.04

    def prepare(self, setup: Setup) -> Setup:
        """Pick the two servers. Without the remedy, the table has only two slots."""
        self._times: list[float] = []  # when each change began, and when it was done
        servers = setup.rack.servers
        self._removed, self._drained = servers[len(servers) // 2].name, servers[0].name
        return setup if self.remedy else with_rack(setup, req_table=ReqTable(stages=1, slots=2))

    def script(self) -> Iterator[float]:
        """Remove one server and drain another, and then add each back."""
        changes = ("remove", "drain", "add", "add")
        servers = (self._removed, self._drained) * 2
        for fraction, change, server in zip(
            (0.15, 0.35, 0.55, 0.75), changes, servers, strict=True
        ):
            yield fraction
            self._times.append(self.mark(f"{change} {server}"))
            self.testbed.control(change, server=server)
            self._times.append(time.monotonic())

    def judge(self, report: Report) -> None:
        """Check that the changes fell inside requests, and that each took effect."""
        received = (
            [line.time for _, line in t.where(Happened.RECEIVED)] for t in report.traces.values()
        )
        spans = [(times[0], times[-1]) for times in received if times]
        self.promises["requests straddled every change"] = all(
            any(first < moment < last for first, last in spans) for moment in self._times
        )
        for number, server in enumerate((self._removed, self._drained)):
            out, back = self._times[2 * number + 1] + _IN_FLIGHT, self._times[2 * number + 4]
            self.promises[f"{server} got no new request while it was out, and did again after"] = (
                arrivals(report, server, out, back) == 0
                and arrivals(report, server, back, time.monotonic()) > 0
            )


class Overflow(Drill):
    """The ReqTable is far too small. The remedy is to fall back on the request's hash."""

    def prepare(self, setup: Setup) -> Setup:
        """Shrink the table. Without the remedy, a packet with no slot goes by the policy."""
        setup = with_rack(setup, req_table=ReqTable(stages=3, slots=16))
        by_policy = "server = meta.fallback[ID_BITS]", "server = meta.choice[ID_BITS] & SERVER_MASK"
        return setup if self.remedy else replace(setup, sabotage=by_policy)

    def judge(self, report: Report) -> None:
        """Check that the table really overflowed."""
        report.figures["overflows"] = self.testbed.status()["overflows"]
        self.promises["requests overflowed the table"] = report.figures["overflows"] > 0
