"""Applies a rack's `events` to a running simulation.

The event loop pauses at each change. Speeds and stalls are marked here and applied by `changes`.
When a server leaves or joins, this does the controller's part: the switch keeps its registers, and
goes on with the program that `program` compiled for the new table entries.
"""

from collections import deque

import numpy as np

from racksched.compiler.back.llvm import Module
from racksched.model.events import Change
from racksched.model.rack import Rack
from racksched.protocol.wire import PacketType
from racksched.simulator import state
from racksched.simulator.layout import model_servers, scheduler_of
from racksched.simulator.machine_code import call_from_python
from racksched.simulator.program import function_table, idle_weights
from racksched.simulator.state import NEVER, World


class Scenario:
    """The changes that are still to come."""

    def __init__(self, rack: Rack, module: Module | None) -> None:
        self._rack, self._module = rack, module
        self._servers = dict(enumerate(model_servers(rack), 1))
        self._changes = deque(rack.changes())
        self._absent: frozenset[str] = frozenset()

    @property
    def next_at(self) -> float:
        """When the next change is due."""
        return self._changes[0].at_us if self._changes else NEVER

    def apply_due(self, world: World) -> None:
        """Make every change whose time has come."""
        while self.next_at <= world.run["now"]:
            change = self._changes.popleft()
            if change.member == (change.server in self._absent):
                self._move(world, change)
            for number, server in self._servers.items():
                if server.name == change.server:
                    self._mark(world.servers[number], change)

    def _mark(self, server: state.Record, change: Change) -> None:
        server["changed"], server["next_speed"] = True, change.speed
        server["next_stalled_until"] = -NEVER
        if change.stalled:
            own = (each for each in self._changes if each.server == change.server)
            server["next_stalled_until"] = next(each.at_us for each in own if not each.stalled)
        server["retired"] = not change.member and scheduler_of(self._rack) == state.GLOBAL

    def _move(self, world: World, change: Change) -> None:
        """Take a server out of the switch's tables, or put it back."""
        self._absent ^= {change.server}
        if self._module is None:
            self._set_members(world)
            return
        if not change.member:
            self._reset_leaves(world, change)
        world.switch.functions[:] = function_table(self._rack, self._module, self._absent)
        if change.member:
            self._reset_leaves(world, change)

    def _reset_leaves(self, world: World, change: Change) -> None:
        """In a counting tree, a server that leaves has no free workers, and one that joins has all.

        The controller says so with a control packet, which has the same effect as this report.
        """
        if not world.rules.counted:
            return
        for (group, number), weight in idle_weights(self._rack).items():
            about = self._rack.groups[group]
            has_tree = not self._rack.services[about.service].is_stock
            if has_tree and self._servers[number].name == change.server:
                report = np.zeros(1, state.JOB)
                report["server"], report["load"] = number, 0 if change.member else weight
                report["service"], report["locality"] = about.service, about.locality
                function = world.switch.functions[about.service, PacketType.REPORT]
                run = np.array([world.run])
                call_from_python(function, report, world.traffic, run, world.switch.registers)

    def _set_members(self, world: World) -> None:
        """Update a baseline's lists of members, and drop Horus's tokens for those that left."""
        switch = world.switch
        for number, group in enumerate(switch.groups):
            members = [
                server_number
                for server_number, server in self._servers.items()
                if number in server.groups and server.name not in self._absent
            ]
            tokens = [each for each in switch.idle[number, : group["idle"]] if each in members]
            group["size"], group["idle"] = len(members), len(tokens)
            switch.members[number, : len(members)] = members
            switch.idle[number, : len(tokens)] = tokens
            switch.active[number] = False
            switch.active[number, members] = True
