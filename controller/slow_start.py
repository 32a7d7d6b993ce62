"""Decides what share of its full traffic a server gets while it is new.

A server that has just started is often slow, and yet looks idle, so a policy would flood it. Its
share grows in steps instead, and `tables.rows` gives it that share of the sampling rows.
"""

import math
from collections.abc import Mapping, Sequence

from racksched.controller.tally import Work
from racksched.model.rack import Rack
from racksched.tables.membership import Member

_STEPS = 10


class SlowStart:
    """Follows the servers that join. Those that are `active` at the start count as warm."""

    def __init__(self, active: Mapping[int, Member]) -> None:
        self._active = active
        self._ramps: dict[int, tuple[float, Work]] = {}  # when each began, and the work till then

    def shares(
        self, now: float, rack: Rack, active: Mapping[int, Member], work: Sequence[Work], busy: bool
    ) -> dict[int, float]:
        """Return the share, from 0 to 1, of each server that is still warming.

        `busy` says that the rack has served a request lately. A server that joins a quiet rack has
        its full share at once. One whose workers are all taken gets 0 until it catches up.
        """
        warm = {s: member for s, member in self._active.items() if s not in self._ramps}
        # A group that loses a warm server needs the capacity of the others at once.
        short = {
            g for server, member in warm.items() if server not in active for g in member.groups
        }
        if busy:
            self._ramps |= {server: (now, work[server]) for server in active.keys() - self._active}
        self._active = active
        workers = {server.address: server.workers for server in rack.servers}
        # A stock server's `workers` is only a weight, so its backlog does not show it to be full.
        with_agents = {name for service in rack.own_services for name in service.servers}
        duration, shares = rack.health.slow_start, {}
        for server, (began, before) in self._ramps.items():
            if not duration or server not in active or active[server].groups & short:
                continue
            age = now - began
            member, backlog = active[server], work[server].since(before).backlog
            if member.name in with_agents and backlog >= workers.get(member.address, 1):
                # Lost packets also look like a backlog, so this cannot go on for ever.
                if age < duration + rack.timing.deadline:
                    shares[server] = 0.0
            elif age < duration:
                # Squared, since at first even a few requests can swamp it between two polls.
                shares[server] = math.floor(_STEPS * age / duration + 1) ** 2 / _STEPS**2
        self._ramps = {server: self._ramps[server] for server in shares}
        return shares
