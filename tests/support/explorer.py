"""Tries every order of a few requests' events on the generated program, and reports each split.

Packets wait in a bag, from which any may go next, go twice or never go. Servers follow the
agents' rules. The sweep reads and reclaims in separate steps, and a membership change is the
controller's own writes, a batch at a time.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from racksched import load_rack
from racksched.codegen.contract import ControlOp
from racksched.codegen.generate import ENTRY_FILE
from racksched.controller.control_packets import control_frame
from racksched.controller.controller import Controller
from racksched.controller.sweep import AT_ONCE, StaleFinder
from racksched.layers import PacketType
from racksched.switches.pipeline import Pipeline
from racksched.tables.membership import State
from tests.support.dataplane import BuiltinHarness
from tests.support.model import Model

FIRST, LATER, RETRY, REPLY, _, _, HAND_BACK = PacketType
ANSWERED = -1  # a server's record is this, or its last hand-back's count
# The list in docs/operations.md.
LATE, NO_SLOT, DEAD = "after the last reply", "no slot", "taken for dead"


@dataclass(frozen=True)
class Scenario:
    requests: tuple[tuple[PacketType, ...], ...]  # what each one's client sends
    duplicates: int = 0
    hand_backs: int = 0
    change: tuple[State, State] | None = None  # of s1
    sweeps: int = 0  # with any, the last request is older than max_age
    stages: int = 2
    target: str = "v1model"


class Packet(NamedTuple):
    request: int
    type: PacketType
    count: int = 0
    sender: str = ""
    to: str = ""  # a server, once it has passed the switch


class Story(NamedTuple):
    """What has become of one request."""

    records: tuple[tuple[str, int], ...] = ()
    reached_s1: bool = False  # if that is to die
    replied_from: int = 0  # the stage of the entry that its reply freed, or -1 if it had none
    hashed_to: str = ""  # where it went while it had no slot
    excuse: str = ""


class World(NamedTuple):
    registers: int  # a snapshot's number
    tables: int
    bag: tuple[Packet, ...]
    stories: tuple[Story, ...]
    duplicates: int
    sweeps: int
    condemned: tuple = ()


def _with(items, index, value):
    return (*items[:index], value, *items[index + 1 :])


class Explorer:
    def __init__(self, scenario, sabotage=None):
        self._scenario, self._draw = scenario, 0
        policy = {"policy": "idle-first", "hand_backs": scenario.hand_backs}
        table = {"stages": scenario.stages, "slots": 8}
        rack = load_rack(servers=2, spare_servers=0, k=1, req_table=table, **policy)
        self._switch = switch = BuiltinHarness(rack, scenario.target, lambda bits: self._draw)
        if sabotage:
            program = switch.controller.program
            files = {name: text.replace(*sabotage) for name, text in program.files.items()}
            assert files != program.files
            switch.device.pipeline = Pipeline(files, ENTRY_FILE, lambda bits: self._draw)
            switch.controller = Controller(rack, switch.device, clock=switch.clock)
        state = switch.device.pipeline.state
        self._columns = [
            column
            for name, register in state.registers.items()
            if "req_table" in name
            for column in register.columns.values()
        ]
        self._snapshots, self._numbers = [], {}
        self._s1_dies = State.DOWN in (scenario.change or ())[1:]
        self._ids = Model(switch).colliding(len(scenario.requests))
        self._versions = self._record_change()
        self._cross, self._frame, self._keys = map(cache, (self._cross, self._frame, self._keys))

    def _record_change(self):
        """The switch's tables before the change and after each batch, and who is routable."""
        controller, device = self._switch.controller, self._switch.device

        def version():
            tables = device.pipeline.state.tables.values()
            draws = {row: n for (_, n), (_, row) in device.read_table("load_table.sample").items()}
            routable = {server for _, server in controller.membership.routable()}
            return [dict(table.rows) for table in tables], sorted(draws.values()), routable

        def write(*batch):
            type(device).write_table(device, *batch)
            versions.append(version())

        for state in self._scenario.change or [State.ACTIVE]:
            versions, device.write_table = [version()], write
            controller.membership.set_state(1, state, quiet_at=1)
            controller._sync()
        return versions

    def _restore(self, registers):
        for column, values in zip(self._columns, self._snapshots[registers], strict=True):
            column[:] = values

    def _snapshot(self):
        values = tuple(map(tuple, self._columns))
        if (number := self._numbers.setdefault(values, len(self._numbers))) == len(self._snapshots):
            self._snapshots.append(values)
        return number

    def _frame(self, packet):
        switch, number = self._switch, self._ids[packet.request]
        if not packet.sender:
            return bytes(switch.request_packet(number, packet.type)), 1
        made = switch.reply_packet(packet.sender, number, packet.type, hand_backs=packet.count)
        return bytes(made), int(switch.rack.server(packet.sender).port)

    def _cross(self, registers, tables, frame, port):
        """Each way in which a frame can leave the registers, and the server that it reaches."""
        rows, draws, _ = self._versions[tables]
        for table, kept in zip(
            self._switch.device.pipeline.state.tables.values(), rows, strict=True
        ):
            table.rows.clear()
            table.rows.update(kept)
        names, ways = {int(each.port): each.name for each in self._switch.rack.servers}, {}
        for self._draw in draws:
            self._restore(registers)
            output = self._switch.transmit(frame, port)
            ways[self._snapshot(), output and names.get(output[0])] = None
        return list(ways)

    def _keys(self, registers, request):
        """The stages whose slot has the request's key, even if it is freed."""
        self._restore(registers)
        state, stages = self._switch.device.pipeline.state, []
        for stage in range(1, self._scenario.stages + 1):
            columns = state.registers[f"RackSched.req_table.stage_{stage}.keys"].columns
            ids = columns.get("request_id") or [cell >> 32 for cell in columns[""]]
            stages += [stage] * (self._ids[request] in ids)
        return stages

    def _at_switch(self, world, packet):
        story = world.stories[packet.request]
        before = self._keys(world.registers, packet.request)
        for registers, server in self._cross(world.registers, world.tables, *self._frame(packet)):
            now, bag = story, world.bag
            if packet.type == REPLY:
                now = story._replace(replied_from=story.replied_from or max(before, default=-1))
            elif server:
                excuse = story.excuse or self._excuse(world, packet, before, server)
                now = story._replace(
                    excuse=excuse, reached_s1=story.reached_s1 or (server == "s1" and self._s1_dies)
                )
                if not self._keys(registers, packet.request):
                    now = now._replace(hashed_to=story.hashed_to or server)
                bag = (*bag, packet._replace(sender="", to=server))
            stories = _with(world.stories, packet.request, now)
            after = world._replace(registers=registers, bag=bag, stories=stories)
            # Only a hand-back makes the order at a server matter.
            if server and not self._scenario.hand_backs:
                yield from self._at_server(after._replace(bag=world.bag), bag[-1])
            else:
                yield after

    def _excuse(self, world, packet, stages, server):
        story = world.stories[packet.request]
        if story.replied_from:
            slot_was_reused = story.replied_from > 0 and story.replied_from not in stages
            if packet.type in (FIRST, LATER) or slot_was_reused:
                return LATE
        if story.hashed_to and (packet.type == FIRST or world.tables) and server != story.hashed_to:
            return NO_SLOT
        return DEAD if story.reached_s1 and 1 not in self._versions[world.tables][2] else ""

    def _at_server(self, world, packet):
        story, server, kind = world.stories[packet.request], packet.to, packet.type
        record = dict(story.records).get(server, 0)

        def then(record, *sent):
            records = tuple(sorted((dict(story.records) | {server: record}).items()))
            stories = _with(world.stories, packet.request, story._replace(records=records))
            sent = (Packet(packet.request, *each, server) for each in sent)
            return world._replace(bag=(*world.bag, *sent), stories=stories)

        if record > 0 and (kind != HAND_BACK or packet.count < record):
            yield then(record, *[(HAND_BACK, record)] * (kind == RETRY))
        elif record == ANSWERED:
            yield then(record, (REPLY, 0))
        else:
            # The reply waits in the bag, which is as good as its being sent later.
            yield then(ANSWERED, (REPLY, 0))
            is_whole = LATER not in self._scenario.requests[packet.request]
            if is_whole and kind != RETRY and packet.count < self._scenario.hand_backs:
                yield then(packet.count + 1, (HAND_BACK, packet.count + 1))

    def _sweep(self, world):
        self._restore(world.registers)
        slots, finder = self._switch.slots(), StaleFinder()
        reachable = self._versions[world.tables][2]

        def limit(slot):
            return 1 if slot.server in reachable else AT_ONCE

        finder.stale([each for each in slots if each.request_id == self._ids[-1]], 0, 0, limit)
        stale = finder.stale(slots, 2, 2, limit)
        return world._replace(sweeps=world.sweeps - 1, condemned=(*world.condemned, *stale))

    def _steps(self, world):
        for index, packet in enumerate(world.bag):
            arrive = self._at_server if packet.to else self._at_switch
            rest = world._replace(bag=world.bag[:index] + world.bag[index + 1 :])
            yield from ((packet, each) for each in arrive(rest, packet))
            if world.duplicates:
                kept = world._replace(duplicates=world.duplicates - 1)
                yield from ((("a copy of", packet), each) for each in arrive(kept, packet))
        if world.tables + 1 < len(self._versions):
            yield "the controller writes", world._replace(tables=world.tables + 1)
        if world.sweeps:
            yield "the sweep reads", self._sweep(world)
        if world.condemned:
            slot, *rest = world.condemned
            frame = control_frame(ControlOp.RECLAIM, slot.stage, slot.position, slot)
            cpu = self._switch.device.ports.cpu
            ((registers, _),) = self._cross(world.registers, world.tables, frame, cpu)
            yield slot, world._replace(registers=registers, condemned=tuple(rest))

    def splits(self):
        """For each excuse, one of the shortest ways to a split; under "" if there is none."""
        scenario = self._scenario
        bag = tuple(Packet(n, kind) for n, kinds in enumerate(scenario.requests) for kind in kinds)
        stories = (Story(),) * len(scenario.requests)
        start = World(self._snapshot(), 0, bag, stories, scenario.duplicates, scenario.sweeps)
        paths, worlds, found = {start: ()}, [start], {}
        for world in worlds:
            for step, after in self._steps(world):
                # Equal packets are kept once; `duplicates` is how often one can come again.
                after = after._replace(bag=tuple(sorted(set(after.bag))))
                if after in paths:
                    continue
                paths[after] = (*paths[world], step)
                promised = after.stories[: -1 if scenario.sweeps else None]
                split = [s for s in promised if sum(r == ANSWERED for _, r in s.records) > 1]
                if not split:
                    # Once every promise is excused, there is nothing more to learn of them.
                    if not all(story.excuse in found for story in promised):
                        worlds.append(after)
                    continue
                found.setdefault(split[0].excuse, paths[after])
                if "" in found:
                    return found
        self.worlds = len(paths)
        return found
