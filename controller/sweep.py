"""Decides which ReqTable entries are stale, because the packet that would free them was lost.

Slots hold no age. But a key that two sweeps both saw is at least as old as the time between them.
A connection may rightly be old, so its packets set an ACTIVE bit that each sweep clears, and its
age runs from the last sweep that found the bit set.
"""

from collections.abc import Callable, Sequence

from racksched.codegen.contract import FLOW_CLASS_BITS, EntryState
from racksched.codegen.flow_plan import flow_class
from racksched.controller.device import Slot
from racksched.model.rack import Rack
from racksched.tables.membership import Membership

_PORT_BITS = 16  # of a stock entry's owner; its flow class is above them
AT_ONCE = float("-inf")


def age_limits(rack: Rack, membership: Membership) -> Callable[[Slot], float]:
    """Return a function that gives the seconds for which an entry may be kept.

    The function holds no reference to `membership`, so it needs no lock.
    """
    members = set(membership.members)
    reachable = {server for _, server in membership.routable()}
    idle_timeouts = {
        flow_class(index, "tcp"): service.idle_timeout
        for index, service in enumerate(rack.services)
    }

    def limit(slot: Slot) -> float:
        if EntryState.ESTABLISHED not in slot.state:
            return rack.timing.max_age if slot.server in reachable else AT_ONCE
        # A server that only seems dead must not lose its connections.
        its_class = (slot.client_id >> _PORT_BITS) % (1 << FLOW_CLASS_BITS)
        return idle_timeouts.get(its_class, AT_ONCE) if slot.server in members else AT_ONCE

    return limit


class StaleFinder:
    """Remembers from sweep to sweep since when each entry has been unchanged."""

    def __init__(self) -> None:
        self._idle_since: dict[tuple[int, int, int, int], float] = {}

    def stale(
        self, slots: Sequence[Slot], started: float, ended: float, limit: Callable[[Slot], float]
    ) -> list[Slot]:
        """Return the `slots` that are older than their `limit`.

        The slots were read between the times `started` and `ended`.
        """
        before, self._idle_since = self._idle_since, {}
        for slot in slots:
            is_active = EntryState.ACTIVE in slot.state
            self._idle_since[_key(slot)] = ended if is_active else before.get(_key(slot), ended)
        # A reclaim frees all of a request's entries, so only the one that decides may condemn it.
        deciding = {(slot.client_id, slot.request_id): slot for slot in sorted(slots)}
        return [
            slot
            for slot in deciding.values()
            if started - self._idle_since[_key(slot)] > limit(slot)
        ]


def _key(slot: Slot) -> tuple[int, int, int, int]:
    """The server is left out, since a hand-back changes it without making the entry any newer."""
    return slot.stage, slot.position, slot.client_id, slot.request_id
