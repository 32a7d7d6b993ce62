"""Keeps one switch's tables in step with the rack and its membership."""

import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from racksched.codegen.contract import Entries, Event
from racksched.codegen.generate import Program, generate
from racksched.controller.device import Device
from racksched.controller.health import Health
from racksched.controller.sweep import StaleFinder
from racksched.controller.tally import read_heard, read_work
from racksched.errors import InputError, RackSchedError, unknown_name
from racksched.model.rack import Rack
from racksched.tables import entries
from racksched.tables.membership import Member, Membership, State, admit, follow_rack
from racksched.tables.ports import Ports
from racksched.tables.weights import tree_weights

_RESULTS = ("served", "failed", "refused", "expired", "handed_back")


def _program_for(rack: Rack, capacity: int | None, target: str) -> Program:
    """Servers that were added since the program was made have used up its spare places."""
    if capacity and capacity >= len(rack.servers):
        rack = replace(rack, spare_servers=capacity - len(rack.servers))
    return generate(rack, target)


class Controller:
    """Adopts what runs on `device`, or loads the program and installs the `remembered` members."""

    def __init__(
        self,
        rack: Rack,
        device: Device,
        remembered: Membership | None = None,
        replace_program: bool = False,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.rack = rack
        self.device = device
        self.occupancy = 0
        self._clock = clock
        self._lock = threading.RLock()
        self._stale = StaleFinder()
        self._ports = device.find_ports(rack)
        self.program = self._ensure_program(remembered, replace_program)
        plan = self.program.plan
        self.registers = device.registers(self.program)
        self._bring_up(rack, self._ports)
        self._installed = self._read_tables()
        self._interrupted = False
        # The last table to be filled, so an interrupted installation is finished, not adopted.
        self.adopted = bool(self._installed["classify.request_class"])
        if self.adopted:
            self.membership = entries.adopt(rack, plan, self._installed)
        else:
            self.membership = remembered or Membership.of(rack, plan.capacity, self._ports.numbers)
        self._health = Health(self.membership, read_heard(device), read_work(device))
        self._sync()

    def _ensure_program(self, remembered: Membership | None, replace_program: bool) -> Program:
        running = self.device.running_capacity()
        capacity = remembered.capacity if remembered else running
        program = _program_for(self.rack, capacity, self.device.target)
        if running is None:
            self.device.load(program)
        elif replace_program:
            self.device.load(program := generate(self.rack, self.device.target))
        elif not self.device.runs(program):
            remedy = "--replace" if self.device.target == "v1model" else "`racksched deploy`"
            raise RackSchedError(
                "the switch runs another program than this rack's; "
                f"{remedy} loads this one, and drops the requests under way"
            )
        return program

    def _bring_up(self, rack: Rack, ports: Ports) -> None:
        self.device.bring_up(rack, ports)
        if self.program.plan.bridges:
            self.device.set_flood_groups(entries.flood_groups(rack, self.device.target, ports))

    def _read_tables(self) -> entries.Tables:
        names = entries.table_names(self.program.plan, self.device.target)
        return {name: self.device.read_table(name) for name in names}

    def _sync(self) -> None:
        if self._interrupted:
            self._installed = self._read_tables()
        membership, installed = self.membership, self._installed
        membership.shares = self._health.shares(self._clock(), self.rack, membership)
        wanted = entries.tables_for(
            self.rack, self.program.plan, self.device.target, membership, self._ports, installed
        )
        self._interrupted = True
        for batch in entries.writes(installed, wanted):
            self.device.write_table(*batch)
        self._installed, self._interrupted = wanted, False
        if self.program.plan.levels:
            self._reset_leaves(installed["classify.offers"], wanted["classify.offers"])

    def _reset_leaves(self, before: Entries, now: Entries) -> None:
        """A server that leaves a tree counts for nothing, and one that joins has its workers."""
        groups = {(group.service, group.locality): group.id for group in self.rack.groups}
        counts = {}
        for offered, others, share in ((before, now, 0), (now, before, 1)):
            for key in offered.keys() - others.keys():
                leaf, workers = offered[key][1]
                counts[groups[key[1], key[2]], leaf + 1] = share * workers
        self.registers.set_free_workers(counts)

    def _loads(self, members: Sequence[Member]) -> list[list[int | None]]:
        """For each member, in each queue. The counting tree has one count for all the queues."""
        plan, queues = self.program.plan, range(self.program.plan.queues)
        if plan.load_copies:
            indexes = [plan.load_index(queue, each.id) for each in members for queue in queues]
            loads = iter(self.registers.loads(indexes))
            return [[next(loads) for _ in queues] for _ in members]
        with self._lock:
            offered = tree_weights(self.rack, self.membership) if plan.levels else {}
        leaves = {s: (plan.leaf_index(g, s), workers) for (g, s), (_, workers) in offered.items()}
        free = self.registers.free_workers([index for index, _ in leaves.values()])
        held = {s: workers - n for (s, (_, workers)), n in zip(leaves.items(), free, strict=True)}
        return [[held.get(each.id)] * plan.queues for each in members]

    def _quiet_at(self) -> float:
        return self._clock() + self.rack.timing.deadline

    def add(self, name: str) -> None:
        with self._lock:
            server = self.rack.server(name)
            admit(self.membership, self.rack, server, self._ports.numbers, self._quiet_at())
            self._sync()

    def drain(self, name: str) -> None:
        self._withdraw(name, State.DRAINING)

    def remove(self, name: str) -> None:
        self._withdraw(name, State.LEAVING)

    def _member(self, name: str) -> Member:
        members = {each.name.lower(): each for each in self.membership.members.values()}
        if name.lower() not in members:
            raise InputError(unknown_name("member", name, members))
        return members[name.lower()]

    def _withdraw(self, name: str, state: State) -> None:
        with self._lock:
            member = self._member(name)
            if member.state != State.LEAVING:
                self.membership.set_state(member.id, state, self._quiet_at())
                self._sync()

    def apply(self, rack: Rack, dry_run: bool) -> dict[str, Any]:
        """Follow an edited rack file, unless it needs another program."""
        with self._lock:
            program = _program_for(rack, self.program.plan.capacity, self.device.target)
            reasons = _program_changes(self.rack, self.program, rack, program)
            ports, membership = self.device.find_ports(rack), self.membership.copy()
            if program.plan.capacity > membership.capacity:
                membership.capacity = program.plan.capacity + len(membership.members)
            changes = follow_rack(membership, rack, ports.numbers, self._quiet_at())
            parts = ("clients", "uplink", "services", "localities", "timing", "health", "switch")
            changes += [f"~ {p}" for p in parts if _outline(rack, p) != _outline(self.rack, p)]
            applied = not (dry_run or reasons)
            if applied:
                self._bring_up(rack, ports)
                self.rack, self._ports, self.membership = rack, ports, membership
                self._sync()
            return {"changes": changes, "needs_new_program": reasons, "applied": applied}

    def check_health(self) -> None:
        heard = read_heard(self.device)
        with self._lock:
            now, membership = self._clock(), self.membership
            before = dict(membership.members), membership.all_unheard, membership.shares
            self._health.check(now, self.rack, membership, heard, lambda: read_work(self.device))
            shares = self._health.shares(now, self.rack, membership)
            if before != (membership.members, membership.all_unheard, shares):
                self._sync()

    def unfinished(self, name: str) -> int:
        """The requests that a server still holds, as far as the switch can tell."""
        with self._lock:
            member = self._member(name)
            if self._health.is_silent(self._clock(), self.rack, member.id):
                return 0
        held = {slot[2:4] for slot in self.registers.taken_slots() if slot.server == member.id}
        # A request that overflowed the table shows only in the load.
        return len(held) or int(any(self._loads([member])[0]))

    def links_down(self) -> list[str]:
        with self._lock:
            rack, ports = self.rack, self._ports
        return self.device.links_down(rack, ports)

    def finish_departures(self) -> None:
        with self._lock:
            if self.membership.expire(self._clock()):
                self._sync()

    def sweep(self) -> None:
        started = self._clock()
        slots = self.registers.taken_slots()
        with self._lock:
            servers = {server for _, server in self.membership.routable()}
        stale = self._stale.stale(slots, started, self._clock(), self.rack.timing.max_age, servers)
        self.registers.reclaim(stale)
        self.occupancy = len(slots) - len(stale)

    def status(self, read_table: bool = False) -> dict[str, Any]:
        """`read_table` counts the entries now, rather than as of the last sweep."""
        plan = self.program.plan
        with self._lock:
            members = sorted(self.membership.members.values(), key=lambda member: member.id)
            explained = self._health.explain(self._clock(), self.rack, self.membership)
        queues = [queue.name for queue in self.rack.queues]
        counts = self.device.read_counter("forward.events")
        delivered = self.device.read_counter("forward.delivered")
        heard, work = read_heard(self.device), read_work(self.device)
        return {
            "policy": plan.policy,
            "adopted": self.adopted,
            "links_down": self.links_down(),
            "failing_open": self._health.failing_open,
            "servers": [
                {
                    "name": member.name,
                    "address": member.address,
                    "state": str(member.state),
                    "load": dict(zip(queues, loads, strict=True)),
                    "packets": delivered[member.id],
                    "heard": sum(heard[member.id]),
                    "requests": work[member.id].requests,
                    "results": {name: getattr(work[member.id], name) for name in _RESULTS},
                    **explained[member.id],
                }
                for member, loads in zip(members, self._loads(members), strict=True)
            ],
            "slots": sum(plan.stage_sizes),
            "entries": len(self.registers.taken_slots()) if read_table else self.occupancy,
            "overflows": counts[Event.OVERFLOW],
            "reclaimed": counts[Event.RECLAIMED],
            "no_server": delivered[0],
            "drops": {
                "no_server": delivered[0],
                "rejected": counts[Event.REJECTED],
                "unroutable": counts[Event.UNROUTABLE],
                "filtered": counts[Event.FILTERED],
            },
            "packets": {event.name.lower(): counts[event] for event in Event},
        }


def _outline(rack: Rack, part: str) -> object:
    """A part of the rack without its lists of servers, which are reported server by server."""
    value = getattr(rack, part)
    return [replace(e, servers=()) for e in value] if part in ("services", "localities") else value


def _program_changes(old: Rack, running: Program, new: Rack, wanted: Program) -> list[str]:
    reasons = [
        f"{name}: {value} -> {getattr(wanted.plan, name)}"
        for name, value in vars(running.plan).items()
        if value != getattr(wanted.plan, name)
    ]
    if not reasons and running.digest != wanted.digest:
        reasons.append("custom_select")
    # Positions are what packets carry, so hosts with the old file would reach the wrong group.
    for part in ("services", "localities", "queues"):
        before, after = ([each.name for each in getattr(rack, part)] for rack in (old, new))
        if before != after:
            reasons.append(f"{part}: {', '.join(before)} -> {', '.join(after)}")
    return reasons
