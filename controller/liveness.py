"""Decides which servers are dead, from when the switch last heard each.

Silence means death only while heartbeats get through. When none does the rack fails open, and a
server is then dead only if it leaves requests unanswered.
"""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass

from racksched.model.rack import Rack

# So that one long pause of the whole machine is not taken for death.
_MISSED_POLLS = 3


@dataclass
class _Pulse:
    heard_at: float
    polls_missed: int = 0
    said_goodbye: bool = False
    spoke_lately: bool = True  # since requests were last counted
    owes_since: float = math.inf  # when it got a request, if it has been silent since
    # The rest matter only while failing open.
    failed_trials: int = 0
    out_until: float = -math.inf


class Liveness:
    def __init__(self) -> None:
        self.failing_open = False
        self.all_unheard = False  # nobody has spoken since everyone fell silent
        self._pulses: dict[int, _Pulse] = {}
        self._heartbeat_at = -math.inf
        self._silence_is_normal = False

    def hear(
        self, now: float, members: Iterable[int], spoke: Collection[int], leaving: Collection[int]
    ) -> None:
        if not self._pulses:
            self._heartbeat_at = now
        self._pulses = {server: self._pulses.get(server) or _Pulse(now) for server in members}
        for server, pulse in self._pulses.items():
            if server in spoke or server in leaving:
                self.all_unheard = False
                self._silence_is_normal |= self.failing_open and pulse.polls_missed > _MISSED_POLLS
                pulse = self._pulses[server] = _Pulse(now, said_goodbye=server in leaving)
            pulse.polls_missed += 1

    def count(self, now: float, given: Collection[int], heartbeats: bool) -> None:
        """Who was `given` requests, and whether any heartbeat came, since the last count."""
        for server, pulse in self._pulses.items():
            if server in given and not pulse.spoke_lately:
                pulse.owes_since = min(pulse.owes_since, now)
            pulse.spoke_lately = False
        if heartbeats:
            self._heartbeat_at = now
            if self.failing_open:
                self.failing_open = False
                for pulse in self._pulses.values():
                    if pulse.out_until <= now:  # its own heartbeat may be about to come
                        pulse.heard_at = now

    def is_quiet(self, server: int) -> bool:
        return server in self._pulses and self._pulses[server].polls_missed >= _MISSED_POLLS

    def silent(self, now: float, rack: Rack) -> set[int]:
        return {
            server
            for server, pulse in self._pulses.items()
            if now - pulse.heard_at >= rack.timing.dead_after and pulse.polls_missed > _MISSED_POLLS
        }

    def dead(self, now: float, rack: Rack, watched: set[int]) -> set[int]:
        silent = self.silent(now, rack) & watched
        if not rack.health.fail_open:
            self.failing_open = False
        elif silent and not self.failing_open:
            self._consider_failing_open(now, rack, silent, everyone=silent == watched)
        if not self.failing_open:
            return silent
        for server in silent:
            if self._has_failed_trial(now, rack, pulse := self._pulses[server]):
                self._sit_out(now, rack, pulse)
        return {server for server in silent if now < self._pulses[server].out_until}

    def _consider_failing_open(
        self, now: float, rack: Rack, silent: set[int], everyone: bool
    ) -> None:
        timing = rack.timing
        # Busy servers send no heartbeats, so while any server speaks it takes longer to be sure.
        if now - self._heartbeat_at < (timing.dead_after if everyone else timing.deadline):
            return
        pulses = {server: self._pulses[server] for server in silent}
        unexplained = {
            server
            for server, pulse in pulses.items()
            if pulse.heard_at >= self._heartbeat_at - timing.dead_after
            and (everyone or (pulse.owes_since == math.inf and not pulse.said_goodbye))
        }
        if unexplained or everyone:
            self.failing_open, self._silence_is_normal, self.all_unheard = True, everyone, everyone
            for server, pulse in pulses.items():
                pulse.owes_since, pulse.failed_trials, pulse.out_until = math.inf, 0, -math.inf
                if unexplained and server not in unexplained:
                    self._sit_out(now, rack, pulse)

    def _has_failed_trial(self, now: float, rack: Rack, pulse: _Pulse) -> bool:
        if now < pulse.out_until:
            pulse.owes_since = math.inf
            return False
        trusted = self._silence_is_normal and not pulse.failed_trials
        patience = rack.timing.deadline if trusted else rack.timing.dead_after
        others_work = any(other.heard_at >= pulse.owes_since for other in self._pulses.values())
        return pulse.said_goodbye or (others_work and now - pulse.owes_since >= patience)

    def _sit_out(self, now: float, rack: Rack, pulse: _Pulse) -> None:
        pulse.out_until = now + back_off(rack, pulse.failed_trials)
        pulse.failed_trials += 1
        pulse.owes_since, pulse.said_goodbye = math.inf, False


def back_off(rack: Rack, times_before: int) -> float:
    return min(rack.health.back_off * 2.0 ** min(times_before, 32), rack.health.max_back_off)
