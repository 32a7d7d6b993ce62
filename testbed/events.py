"""Plays a rack file's `events` on a testbed: servers slow down, stall, leave and join.

`Rack.changes` says what state each server is in at each time, for the simulator and for us alike.
"""

import math
import signal
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace

from racksched.base.localrpc import call
from racksched.model.events import Change
from racksched.model.rack import Rack
from racksched.testbed.settings import Setup, speed_socket
from racksched.testbed.testbed import Testbed


def ready_for_events(setup: Setup) -> Setup:
    """Return the setup with the changes that its rack's events need, if it has any.

    The simulator has no health checks, so here too only events decide which servers are in. A
    server that stalls gets a process of its own, to be frozen.
    """
    rack = setup.rack
    if not rack.events:
        return setup
    health = replace(rack.health, slow_start=0, max_ejected=0)
    rack = replace(rack, health=health, timing=replace(rack.timing, dead_after=math.inf))
    stalling = {change.server for change in rack.changes() if change.stalled}
    return replace(setup, rack=rack, apart=(*setup.apart, *sorted(stalling)))


def scenario_warnings(rack: Rack, duration: float, time_scale: float) -> list[str]:
    """Return a warning for each part of the rack file that a run of this length cannot honour."""
    warnings = []
    last = max((event.at_us for event in rack.events), default=0) * time_scale / 1e6
    if last >= duration:
        warnings.append(
            f"the last event is due after {last:g}s at this time scale, so it did not happen; "
            "raise --duration"
        )
    speeds = [server.relative_speed for server in rack.servers]
    speeds += [change.speed for change in rack.changes()]
    if any(service.handler for service in rack.services) and set(speeds) != {1}:
        warnings.append("a server's speed applies only to synthetic work, not to your handlers")
    return warnings


class EventPlayer:
    """Applies each change at its time, from a thread of its own, while the context is open."""

    def __init__(self, testbed: Testbed) -> None:
        self._testbed = testbed
        self._changes = testbed.rack.changes()
        self._states = {
            each.name: Change(0, each.name, each.relative_speed) for each in testbed.rack.servers
        }
        self._over = threading.Event()
        self._thread = ThreadPoolExecutor(1)
        self._playing: Future[None] | None = None

    def __enter__(self) -> "EventPlayer":
        """Apply the changes at time 0, which must be in force before the first request."""
        while self._changes and self._changes[0].at_us == 0:
            self._apply(self._changes.pop(0))
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._over.set()
        self._thread.shutdown()
        if self._playing and not kind:
            self._playing.result()

    def start(self, started: float) -> None:
        """Play the rest. `started` is when the traffic begins, on the monotonic clock."""
        if self._changes:
            self._playing = self._thread.submit(self._play, started)

    def _play(self, started: float) -> None:
        stretch = self._testbed.setup.time_scale / 1e6
        for change in self._changes:
            if self._over.wait(started + change.at_us * stretch - time.monotonic()):
                return
            self._apply(change)

    def _apply(self, change: Change) -> None:
        testbed, name = self._testbed, change.server
        before, self._states[name] = self._states[name], change
        if before.stalled and not change.stalled:
            testbed.send_signal(f"agent {name}", signal.SIGCONT)
        # A synthetic worker is a timer, which runs on in a frozen process unless its speed is 0.
        if _working_speed(change) != _working_speed(before):
            path = speed_socket(testbed.setup, testbed.folder, name)
            call(path, "speed", server=name, speed=_working_speed(change))
        if change.stalled and not before.stalled:
            testbed.send_signal(f"agent {name}", signal.SIGSTOP)
        if change.member != before.member:
            testbed.control("add" if change.member else "drain", server=name)


def _working_speed(change: Change) -> float:
    return 0 if change.stalled else change.speed
