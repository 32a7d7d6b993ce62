"""Takes servers out and lets them back, from what the switch has counted.

Four modules supply the verdicts: `liveness` says whose heartbeats have stopped, `probes` which
stock servers do not answer, `outliers` who does worse than its peers, and `slow_start` who is still
warming up. This one turns them into members' states. It does no I/O; the controller reads the
counters and writes the tables.
"""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from racksched.controller.liveness import Liveness, back_off
from racksched.controller.outliers import Outliers, Peers
from racksched.controller.probes.results import ProbeResults
from racksched.controller.slow_start import SlowStart
from racksched.controller.tally import Heard, Work
from racksched.model.rack import Rack
from racksched.tables.membership import Membership, State

log = logging.getLogger(__name__)
# Results take a switch longer to read than heartbeats, so a calm rack's are read less often.
_CALM_POLLS = 5
_REASONS = {
    State.DOWN: "silent",
    State.STOPPING: "stopping",
    State.DRAINING: "drained",
    State.LEAVING: "removed",
}


@dataclass
class _Ejections:
    """A server's history of ejection."""

    reason: str = "inherited"  # from an earlier controller
    until: float = -math.inf
    in_a_row: int = 0
    total: int = 0
    on_trial: bool = False  # it has answered nothing since it came back


class Health:
    """The health of one switch's servers. `heard` and `work` are the counts at the start."""

    def __init__(
        self, membership: Membership, heard: Sequence[Heard], work: Sequence[Work]
    ) -> None:
        self.probes = ProbeResults()
        self._heard, self._work = heard, work
        self._calm_polls = _CALM_POLLS
        self._served_at = -math.inf
        self._ejections: dict[int, _Ejections] = {}
        self._liveness, self._outliers = Liveness(), Outliers(work)
        self._slow_start = SlowStart(membership.having(State.ACTIVE))

    @property
    def failing_open(self) -> bool:
        """Whether silent servers are kept in, because no heartbeat gets through."""
        return self._liveness.failing_open

    def check(
        self,
        now: float,
        rack: Rack,
        membership: Membership,
        heard: Sequence[Heard],
        read_work: Callable[[], Sequence[Work]],
    ) -> None:
        """Take one poll's counts, and change the states in `membership` to suit.

        `read_work` is slow, so it is called only at some polls.
        """
        members, agents = membership.members, _with_agents(rack, membership)
        before, self._heard = self._heard, heard
        leaving = {s for s in agents if heard[s].leaving > before[s].leaving}
        spoke = {s for s in agents if heard[s].staying > before[s].staying} - leaving
        was_open = self.failing_open
        self._liveness.hear(now, agents, spoke, leaving)
        self._ejections = {s: record for s, record in self._ejections.items() if s in members}
        self._calm_polls += 1
        in_doubt = self.failing_open or self._outliers.is_alert or membership.shares
        quiet = any(map(self._liveness.is_quiet, membership.having(State.ACTIVE)))
        if self._calm_polls >= _CALM_POLLS or quiet or in_doubt:
            self._judge_work(now, rack, membership, read_work())

        watched = membership.having(State.ACTIVE, State.DOWN, State.STOPPING, State.EJECTED)
        silent = self._liveness.dead(now, rack, watched.keys() & agents)
        membership.all_unheard = self._liveness.all_unheard
        stock_groups = _stock_groups(rack)
        down_pairs = self.probes.down_pairs(rack, membership)
        for server, member in watched.items():
            if member.groups & stock_groups:
                # Each of its services is judged apart, and the server is down when all are.
                if server in silent:
                    down_pairs |= {(group, server) for group in member.groups - stock_groups}
                is_down = all((group, server) in down_pairs for group in member.groups)
                is_back = member.state == State.DOWN or server in silent
            else:
                is_down = server in silent
                is_back = member.state == State.DOWN and self.failing_open
            if server in leaving:
                _move(membership, server, State.STOPPING)
            elif is_down:
                _move(membership, server, State.DOWN)
            elif member.state == State.EJECTED:
                self._end_ejection_if_due(now, rack, membership, server)
            elif server in spoke or is_back:
                _move(membership, server, State.ACTIVE)
        membership.down_pairs = down_pairs
        if self.failing_open != was_open:
            lost = "no heartbeat gets through, so silent servers stay in: failing open"
            log.warning(lost if self.failing_open else "no longer failing open")

    def _judge_work(
        self, now: float, rack: Rack, membership: Membership, work: Sequence[Work]
    ) -> None:
        """Eject the servers whose results are too poor, as far as the rack's limit allows."""
        latest = {server: work[server].since(self._work[server]) for server in membership.members}
        self._work, self._calm_polls = work, 0
        given = {server for server, each in latest.items() if each.requests}
        self._liveness.count(now, given, any(each.heartbeat for each in latest.values()))
        if any(each.served for each in latest.values()):
            self._served_at = now
        for server, record in self._ejections.items():
            record.on_trial &= not latest[server].answered
        on_trial = {server for server, record in self._ejections.items() if record.on_trial}
        peers = _peers(rack, membership)
        verdicts = self._outliers.observe(
            now, work, peers, on_trial, rack.health, rack.timing.deadline
        )
        stock = peers.keys() - _with_agents(rack, membership)
        for server in self._outliers.losing_requests(now, peers, stock, rack):
            verdicts.setdefault(server, "unanswered")
        for server, reason in verdicts.items():
            if _may_eject(rack, membership, server):
                record = self._ejections.setdefault(server, _Ejections())
                if now - record.until > rack.health.max_back_off:
                    record.in_a_row = 0
                record.reason, record.until = reason, now + back_off(rack, record.in_a_row)
                record.in_a_row, record.total = record.in_a_row + 1, record.total + 1
                _move(membership, server, State.EJECTED, f" for {record.until - now:g} s: {reason}")

    def _end_ejection_if_due(
        self, now: float, rack: Rack, membership: Membership, server: int
    ) -> None:
        record = self._ejections.setdefault(server, _Ejections(until=now + rack.health.back_off))
        if now >= record.until:
            record.on_trial = True
            _move(membership, server, State.ACTIVE, " on trial")

    def shares(self, now: float, rack: Rack, membership: Membership) -> dict[int, float]:
        """Return the share of its full traffic for each server that should get less for now."""
        busy = now - self._served_at <= rack.timing.deadline
        active = membership.having(State.ACTIVE)
        shares = self._slow_start.shares(now, rack, active, self._work, busy)
        # These policies can give everything to a server that fails at once, and so always looks
        # the best. It sits out one poll, so that its peers can show whether they would do better.
        if rack.health.max_ejected and (rack.policy == "least-outstanding" or rack.policy_file):
            shares |= dict.fromkeys(self._outliers.failing_alone & active.keys(), 0.0)
        return shares

    def is_silent(self, now: float, rack: Rack, server: int) -> bool:
        """Tell whether a server seems to have stopped, even if it is drained and so not judged."""
        return not self.failing_open and server in self._liveness.silent(now, rack)

    def explain(self, now: float, rack: Rack, membership: Membership) -> dict[int, dict[str, Any]]:
        """Return, for `status`, why each server gets less than its full share or is in doubt."""
        unheard = self._liveness.silent(now, rack) if self.failing_open else set()
        stock_groups, explained = _stock_groups(rack), {}
        for server, member in membership.members.items():
            record = self._ejections.get(server, _Ejections())
            reason, share, retry_in = _REASONS.get(member.state), 0.0, None
            if member.state == State.EJECTED:
                reason, retry_in = record.reason, round(max(record.until - now, 0), 3)
            elif member.state == State.ACTIVE:
                share = membership.shares.get(server, 1.0)
                if share < 1:
                    reason = "warming"
                elif server in unheard:
                    reason = "unheard"
            elif member.state == State.DOWN and member.groups & stock_groups:
                reason = "probe"
            explained[server] = {
                "reason": reason,
                "share": share,
                "retry_in": retry_in,
                "ejections": record.total,
                "down_for": sorted(
                    rack.groups[group].name
                    for group in member.groups
                    if (group, server) in membership.down_pairs
                ),
                "probes": self.probes.explain(rack, member),
            }
        return explained


def _stock_groups(rack: Rack) -> set[int]:
    return {group.id for group in rack.groups if rack.services[group.service].is_stock}


def _with_agents(rack: Rack, membership: Membership) -> set[int]:
    """Return the servers that run RackSched's own protocol, and so send heartbeats."""
    stock_groups = _stock_groups(rack)
    return {
        server
        for server, member in membership.members.items()
        if not stock_groups or member.groups - stock_groups
    }


def _move(membership: Membership, server: int, state: State, detail: str = "") -> None:
    if (member := membership.members[server]).state != state:
        membership.set_state(server, state)
        log.info("%s is %s%s", member.name, state, detail)


def _peers(rack: Rack, membership: Membership) -> dict[int, Peers]:
    """Return whom each active server is compared with.

    A service's only server is left out, since nothing shows that another would do better.
    """
    active = membership.having(State.ACTIVE)
    groups = [{s for s, member in active.items() if g.id in member.groups} for g in rack.groups]
    services = (groups[group.id] for group in rack.groups if not group.locality)
    alone = {server for servers in services if len(servers) == 1 for server in servers}
    return {
        server: [groups[group] - {server} for group in member.groups]
        for server, member in active.items()
        if server not in alone
    }


def _may_eject(rack: Rack, membership: Membership, server: int) -> bool:
    """Tell whether each of the server's services would stay within `max_ejected` without it."""
    alive = membership.having(State.ACTIVE, State.EJECTED).values()
    for group in membership.members[server].groups:
        states = [member.state for member in alive if group in member.groups]
        most = min(rack.health.max_ejected * len(states), len(states) - 1)
        if not rack.groups[group].locality and states.count(State.EJECTED) + 1 > most:
            return False
    return True
