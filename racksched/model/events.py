"""What happens to servers during a run: they slow down, stall, leave and join.

A rack file lists events, which may overlap. The simulator and the testbed both act on the changes
that `changes_of` works out from them, and so agree on what each server's state is at any time.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

ACTIONS = ("slow", "stall", "remove", "add")


@dataclass(frozen=True)
class Event:
    """One of `ACTIONS`, done to a server at `at_us` and undone `for_us` later."""

    at_us: float
    action: str
    server: str
    for_us: float = math.inf
    speed: float = 1.0  # what `slow` sets

    @property
    def end_us(self) -> float:
        """When it is undone, which is infinity if it never is."""
        return self.at_us + self.for_us


@dataclass(frozen=True)
class Change:
    """The whole state of one server, from `at_us` until its next change."""

    at_us: float
    server: str
    speed: float
    stalled: bool = False  # it does nothing at all, and packets wait for it
    member: bool = True  # if not, it gets no new requests, and finishes those that it has


def changes_of(events: Sequence[Event], speeds: Mapping[str, float]) -> list[Change]:
    """Every change that `events` make, in order of time. `speeds` has each server's own speed.

    A server that is added before it is ever removed starts outside the rack, which is a change at
    time 0.
    """
    changes = []
    for server, speed in speeds.items():
        own = sorted((each for each in events if each.server == server), key=lambda e: e.at_us)
        times = {0.0, *(each.at_us for each in own), *(each.end_us for each in own)} - {math.inf}
        usual = before = Change(0.0, server, speed)
        for time_us in sorted(times):
            state = _state_at(time_us, own, usual)
            if state != before:
                changes.append(replace(state, at_us=time_us))
            before = state
    # Servers join before others leave, so that a swap never leaves a service with none.
    return sorted(changes, key=lambda change: (change.at_us, not change.member))


def _state_at(time_us: float, events: Sequence[Event], usual: Change) -> Change:
    """Of two events in force that disagree, the later one wins."""
    moves = [each.action for each in events if each.action in ("add", "remove")]
    state = replace(usual, member=not moves or moves[0] == "remove")
    for event in events:
        if event.at_us <= time_us < event.end_us:
            if event.action == "slow":
                state = replace(state, speed=event.speed)
            elif event.action == "stall":
                state = replace(state, stalled=True)
            else:
                state = replace(state, member=event.action == "add")
    return state
