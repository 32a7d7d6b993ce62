"""Decides which servers are dead, from when the switch last heard each.

Silence means death only while heartbeats get through. When none does, the fault is more likely a
filter than every server at once, so the rack fails open: silent servers stay in. One is then dead
only if it leaves requests unanswered while another answers. It is out for a back-off, and is then
tried again.

`health` calls `hear` and `dead` at every poll, and `count` whenever it has read the results.
"""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass

from racksched.model.rack import Rack

# Death takes several polls as well as time, so that one long pause of the machine is not death.
_MISSED_POLLS = 3
_MOST_DOUBLINGS = 32  # of the back-off, which would otherwise overflow in the end


@dataclass
class _Contact:
    """What has been heard from one server."""

    heard_at: float
    polls_missed: int = 0
    said_leaving: bool = False
    spoke_lately: bool = True  # since requests were last counted
    unanswered_since: float = math.inf  # when it got a request, if it has been silent since
    # The rest matter only while failing open.
    failed_trials: int = 0
    out_until: float = -math.inf


class Liveness:
    """Follows the servers' silences from poll to poll. Servers go by their IDs."""

    def __init__(self) -> None:
        self.failing_open = False
        self.all_unheard = False  # nobody has spoken since everyone fell silent
        self._contacts: dict[int, _Contact] = {}
        self._heartbeat_at = -math.inf
        # While failing open: live servers have been seen to be silent, so each gets longer.
        self._silence_is_normal = False

    def hear(
        self, now: float, members: Iterable[int], spoke: Collection[int], leaving: Collection[int]
    ) -> None:
        """Record one poll: which members `spoke`, and which said that they are `leaving`."""
        if not self._contacts:
            self._heartbeat_at = now
        self._contacts = {server: self._contacts.get(server) or _Contact(now) for server in members}
        for server, contact in self._contacts.items():
            if server in spoke or server in leaving:
                self.all_unheard = False
                self._silence_is_normal |= (
                    self.failing_open and contact.polls_missed > _MISSED_POLLS
                )
                contact = self._contacts[server] = _Contact(now, said_leaving=server in leaving)
            contact.polls_missed += 1

    def count(self, now: float, given: Collection[int], heartbeats: bool) -> None:
        """Record who was `given` requests, and whether any heartbeat came, since the last count."""
        for server, contact in self._contacts.items():
            if server in given and not contact.spoke_lately:
                contact.unanswered_since = min(contact.unanswered_since, now)
            contact.spoke_lately = False
        if heartbeats:
            self._heartbeat_at = now
            if self.failing_open:
                self.failing_open = False
                for contact in self._contacts.values():
                    if contact.out_until <= now:  # its own heartbeat may be about to come
                        contact.heard_at = now

    def is_quiet(self, server: int) -> bool:
        """Tell whether a server has missed enough polls to be worth watching closely."""
        return server in self._contacts and self._contacts[server].polls_missed >= _MISSED_POLLS

    def silent(self, now: float, rack: Rack) -> set[int]:
        """Return the servers that have been unheard for `dead_after`, and for several polls."""
        return {
            server
            for server, contact in self._contacts.items()
            if now - contact.heard_at >= rack.timing.dead_after
            and contact.polls_missed > _MISSED_POLLS
        }

    def dead(self, now: float, rack: Rack, watched: set[int]) -> set[int]:
        """Return those of the `watched` servers that must be out now. May start failing open."""
        silent = self.silent(now, rack) & watched
        if not rack.health.fail_open:
            self.failing_open = False
        elif silent and not self.failing_open:
            self._consider_failing_open(now, rack, silent, everyone=silent == watched)
        if not self.failing_open:
            return silent
        for server in silent:
            if self._has_failed_trial(now, rack, contact := self._contacts[server]):
                self._take_out(now, rack, contact)
        return {server for server in silent if now < self._contacts[server].out_until}

    def _consider_failing_open(
        self, now: float, rack: Rack, silent: set[int], everyone: bool
    ) -> None:
        """Fail open if heartbeats have stopped, and some silence has no other explanation."""
        timing = rack.timing
        # Busy servers send no heartbeats, so while any server speaks it takes longer to be sure.
        if now - self._heartbeat_at < (timing.dead_after if everyone else timing.deadline):
            return
        contacts = {server: self._contacts[server] for server in silent}
        # A silence is explained if it began well before the heartbeats stopped, or if the server
        # was leaving or had a request to answer.
        unexplained = {
            server
            for server, contact in contacts.items()
            if contact.heard_at >= self._heartbeat_at - timing.dead_after
            and (everyone or (contact.unanswered_since == math.inf and not contact.said_leaving))
        }
        if unexplained or everyone:
            self.failing_open = True
            self._silence_is_normal = self.all_unheard = everyone
            for server, contact in contacts.items():
                contact.unanswered_since = math.inf
                contact.failed_trials, contact.out_until = 0, -math.inf
                if unexplained and server not in unexplained:
                    self._take_out(now, rack, contact)

    def _has_failed_trial(self, now: float, rack: Rack, contact: _Contact) -> bool:
        """Tell whether a silent server, kept in by failing open, has left a request unanswered."""
        if now < contact.out_until:
            contact.unanswered_since = math.inf
            return False
        trusted = self._silence_is_normal and not contact.failed_trials
        patience = rack.timing.deadline if trusted else rack.timing.dead_after
        others_work = any(
            other.heard_at >= contact.unanswered_since for other in self._contacts.values()
        )
        return contact.said_leaving or (others_work and now - contact.unanswered_since >= patience)

    def _take_out(self, now: float, rack: Rack, contact: _Contact) -> None:
        contact.out_until = now + back_off(rack, contact.failed_trials)
        contact.failed_trials += 1
        contact.unanswered_since, contact.said_leaving = math.inf, False


def back_off(rack: Rack, times_before: int) -> float:
    """Return the seconds for which a server is out, which double each time up to a limit."""
    return min(
        rack.health.back_off * 2.0 ** min(times_before, _MOST_DOUBLINGS), rack.health.max_back_off
    )
