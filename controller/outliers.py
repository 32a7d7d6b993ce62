"""Finds the servers whose results are worse than their peers', beyond chance.

A server is "failing" if it answers with errors, and "hung" if it does not answer at all. A stock
server can also leave most of its requests "unanswered". Each is judged against the other servers of
its groups over the same time, so a bad request that fails everywhere condemns nobody. The test is a
likelihood ratio: how much better two success rates explain the counts than one shared rate does.
`health` decides what to do with the verdicts.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

from racksched.controller.tally import Work
from racksched.model.rack import Health, Rack

# Thresholds for the log-likelihood ratio. Chance reaches the first about once in a million tests.
# A stall is tested only once in a deadline, and costs callers more, so 1 in 2,000 will do.
_SURELY_FAILING, _SURELY_HUNG = 12.0, 6.0
# A burst of bad requests can all land on one server, so it must go on failing while peers serve.
_STRIKES = 3

Peers = Sequence[Collection[int]]  # the other servers of each of a server's groups


class _Score(NamedTuple):
    """How many requests went well, and how many badly."""

    good: float
    bad: float

    @property
    def success(self) -> float:
        return self.good / sum(self)

    @property
    def log_likelihood(self) -> float:
        return sum(count * math.log(count / sum(self)) for count in self if count)


def _by_failures(work: Work) -> _Score:
    return _Score(work.served, work.failed)


def _by_answers(work: Work) -> _Score:
    return _Score(work.served, max(work.requests - work.handed_back - work.answered, 0))


@dataclass
class _Suspicion:
    """The case against a server that has been failing.

    A strike is a poll in which it failed while a peer served. `start` and `last_strike` are every
    server's counts at those times.
    """

    start: Sequence[Work]
    last_strike: Sequence[Work]
    strikes: int = 0
    served: int = 0
    failed: int = 0


@dataclass
class _Stall:
    """A time in which a server has answered nothing. `start` is every server's counts before it."""

    start: Sequence[Work]
    enough_since: float = math.inf


class Outliers:
    """Follows the servers' results from poll to poll. `work` is their counts so far, by ID."""

    def __init__(self, work: Sequence[Work]) -> None:
        self._before = self._work = work
        self._suspicions: dict[int, _Suspicion] = {}
        self._stalls: dict[int, _Stall] = {}
        self._period_began, self._period_start = -math.inf, work  # for `losing_requests`
        self.is_alert = False  # a strike has just been counted
        self.failing_alone: set[int] = set()  # failing while their peers were given nothing

    def observe(
        self,
        now: float,
        work: Sequence[Work],
        peers: Mapping[int, Peers],
        on_trial: Collection[int],
        settings: Health,
        deadline: float,
    ) -> dict[int, str]:
        """Take the latest counts, and return "failing" or "hung" for each server that is.

        Only the servers in `peers` are judged. One that is `on_trial`, after an ejection, is hung
        as soon as it has left one request unanswered for the `deadline`.
        """
        self._before, self._work, self.is_alert = self._work, work, False
        self._suspicions = {s: each for s, each in self._suspicions.items() if s in peers}
        self._stalls = {s: each for s, each in self._stalls.items() if s in peers}
        verdicts = {}
        self.failing_alone = {s for s, groups in peers.items() if self._fails_alone(s, groups)}
        for server, groups in peers.items():
            if self._is_failing(server, groups, settings):
                verdicts[server] = "failing"
            if self._is_hung(now, server, groups, server in on_trial, settings, deadline):
                verdicts[server] = "hung"
        return verdicts

    def losing_requests(
        self, now: float, peers: Mapping[int, Peers], servers: Collection[int], rack: Rack
    ) -> list[int]:
        """Return the `servers` that answered far fewer of their requests than their peers did.

        An overloaded agent refuses requests, but a stock server drops them without a word. Call
        this after `observe`. It judges one deadline's counts at a time, and between those finds
        nobody.
        """
        if now - self._period_began < rack.timing.deadline:
            return []
        start = self._period_start
        self._period_began, self._period_start = now, self._work
        losing = []
        for server in servers:
            own = _by_answers(self._work[server].since(start[server]))
            if own.bad >= rack.health.min_requests and self._is_worse(
                own, peers[server], start, _by_answers, rack.health, _SURELY_FAILING
            ):
                losing.append(server)
        return losing

    def _fails_alone(self, server: int, groups: Peers) -> bool:
        latest = self._work[server].since(self._before[server])
        given = [self._work[p].requests > self._before[p].requests for g in groups for p in g]
        return latest.failed > latest.served and bool(given) and not any(given)

    def _is_failing(self, server: int, groups: Peers, settings: Health) -> bool:
        latest = self._work[server].since(self._before[server])
        if not latest.answered:
            return False
        case = self._suspicions.pop(server, None) or _Suspicion(self._before, self._before)
        case.served += latest.served
        if not latest.failed or not self._is_worse(
            _by_failures(latest), groups, case.start, _by_failures, settings, 0
        ):
            if latest.served:
                case.strikes -= 1
            if case.strikes > 0 or not latest.served:
                self._suspicions[server] = case
            return False
        self._suspicions[server] = case
        peers = {peer for group in groups for peer in group}
        if not any(self._work[peer].served > case.last_strike[peer].served for peer in peers):
            return False
        case.strikes, case.last_strike, self.is_alert = case.strikes + 1, self._work, True
        case.failed += latest.failed
        own = _Score(case.served, case.failed)
        return (
            case.strikes >= _STRIKES
            and case.failed >= settings.min_requests
            and self._is_worse(own, groups, case.start, _by_failures, settings, _SURELY_FAILING)
        )

    def _is_hung(
        self,
        now: float,
        server: int,
        groups: Peers,
        on_trial: bool,
        settings: Health,
        deadline: float,
    ) -> bool:
        stall = self._stalls.pop(server, None) or _Stall(self._before)
        given = self._work[server].since(stall.start[server])
        if given.answered or not given.requests:
            return False
        self._stalls[server] = stall
        if given.requests >= (1 if on_trial else settings.min_requests):
            stall.enough_since = min(stall.enough_since, now)
        own, threshold = _Score(0, given.requests), 0 if on_trial else _SURELY_HUNG
        return now - stall.enough_since >= deadline and self._is_worse(
            own, groups, stall.start, _by_answers, settings, threshold
        )

    def _is_worse(
        self,
        own: _Score,
        groups: Peers,
        start: Sequence[Work],
        score: Callable[[Work], _Score],
        settings: Health,
        threshold: float,
    ) -> bool:
        """Tell whether `own` is surely worse than the peers in each group that has had work."""
        evidence = []
        for group in groups:
            scores = [score(self._work[peer].since(start[peer])) for peer in group]
            if not (scores := [each for each in scores if sum(each)]):
                continue
            # Each peer has one vote, since another that fails at once draws most of the traffic.
            success, total = fmean(each.success for each in scores), sum(map(sum, scores))
            if not success or own.success > (1 - settings.failure_share) * success:
                return False
            theirs = _Score(success * total, (1 - success) * total)
            pooled = _Score(own.good + theirs.good, own.bad + theirs.bad)
            evidence.append(own.log_likelihood + theirs.log_likelihood - pooled.log_likelihood)
        return bool(evidence) and min(evidence) >= threshold
