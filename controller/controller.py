"""Keeps one switch's tables in step with the rack, its servers' health and operators' commands.

Each change goes the same way: it alters the membership, `tables.entries` works out every entry
that the switch should then hold, and the difference is written. A `Controller` lasts as long as one
connection. It has no threads or timers; `daemon` calls it, and tests call it on a fake clock.
"""

import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from racksched.controller.changes import changed_settings, reasons_for_new_program
from racksched.controller.device import Device, Leaf
from racksched.controller.health import Health
from racksched.controller.outstanding import read_outstanding
from racksched.controller.probes.questions import Target, targets_of
from racksched.controller.programs import ensure_program, program_for, suited_to
from racksched.controller.saved_state import SavedState
from racksched.controller.status import Observed, report
from racksched.controller.sweep import StaleFinder, age_limits
from racksched.controller.tally import read_heard, read_work
from racksched.controller.tree_resets import TreeResets
from racksched.errors import InputError, unknown_name
from racksched.model.rack import Rack
from racksched.tables import entries
from racksched.tables.membership import Member, Membership, State, admit, follow_rack
from racksched.tables.ports import Ports


class Controller:
    """Takes charge of `device`. Any thread may call its methods.

    A switch that runs the rack's program is adopted as it is. An empty one gets the program and
    the `remembered` members, or else the rack's as they were `saved`. One that runs another
    program raises RackSchedError, unless `replace_program` is set.
    """

    def __init__(
        self,
        rack: Rack,
        device: Device,
        remembered: Membership | None = None,
        replace_program: bool = False,
        clock: Callable[[], float] = time.monotonic,
        *,
        saved: SavedState | None = None,
    ) -> None:
        self.device = device
        self.occupancy = 0  # the slots that the last sweep left taken
        self._clock = clock
        self._lock = threading.RLock()
        self._stale = StaleFinder()
        self._probe_targets: set[Target] = set()
        self._probe_reports: deque[tuple[Target, str | None]] = deque()
        self._ports = device.find_ports(rack)
        capacity = remembered.capacity if remembered else None
        rack, self.program = ensure_program(device, rack, capacity, replace_program)
        self.rack, plan = rack, self.program.plan
        self.registers = device.registers(self.program)
        self._bring_up(rack, self._ports)
        self._installed = self._read_tables()
        self._interrupted = False  # a write failed, so `_installed` may be wrong
        # The last table is filled last, so an interrupted installation is finished, not adopted.
        self.adopted = bool(self._installed[entries.table_names(plan, device.target)[-1]])
        saved = saved or SavedState()
        self._removed = set(saved.removed)
        if self.adopted:
            self.membership = entries.adopt(rack, plan, self._installed)
        else:
            self.membership = remembered or saved.membership(
                rack, plan.capacity, self._ports.numbers
            )
        self._tree = TreeResets(plan, self.registers, set(self._tree_workers(self._installed)))
        self._health = Health(self.membership, read_heard(device, plan), read_work(device))
        self._sync()
        if self.adopted:
            self._tree.clear_leftovers()
        device.activate()

    def _bring_up(self, rack: Rack, ports: Ports) -> None:
        self.device.bring_up(rack, ports)
        if self.program.plan.bridges:
            self.device.set_flood_groups(entries.flood_groups(rack, self.device.target, ports))

    def _read_tables(self) -> entries.Tables:
        names = entries.table_names(self.program.plan, self.device.target)
        return {name: self.device.read_table(name) for name in names}

    def _sync(self) -> None:
        """Write whatever differs between the switch's tables and what they should hold."""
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
        self._probe_targets = targets_of(self.rack, membership)
        self._tree.follow(self._tree_workers(wanted))

    def _tree_workers(self, tables: entries.Tables) -> dict[Leaf, int]:
        """Return the workers of each leaf that these entries put in the counting tree."""
        groups = {(group.service, group.locality): group.id for group in self.rack.groups}
        offers = tables.get("classify.offers", {})
        return {
            (groups[service, locality], leaf + 1): workers
            for (_, service, locality), (_, (leaf, workers)) in offers.items()
        }

    def _loads(self, members: Sequence[Member]) -> list[list[int | None]]:
        """Return each member's load in each queue. The counting tree has one for all queues."""
        plan, queues = self.program.plan, range(self.program.plan.queues)
        if plan.load_copies:
            indexes = [plan.load_index(queue, each.id) for each in members for queue in queues]
            loads = iter(self.registers.loads(indexes))
            return [[next(loads) for _ in queues] for _ in members]
        with self._lock:
            workers = self._tree_workers(self._installed)
        free = self.registers.free_workers(list(workers))
        held = {
            server: workers[group, server] - count
            for (group, server), count in zip(workers, free, strict=True)
        }
        return [[held.get(each.id)] * plan.queues for each in members]

    def _outstanding_by_service(self, members: Sequence[Member]) -> dict[int, dict[str, int]]:
        """Return each member's requests and connections under way, by stock service."""
        with self._lock:
            rack, membership = self.rack, self.membership
            pairs = [
                (group.id, member.id)
                for member in members
                for group in rack.groups
                if member.id in membership.members and membership.has_part_in(group.id, member.id)
            ]
        by_service: dict[int, dict[str, int]] = {member.id: {} for member in members}
        plan = self.program.plan
        if plan.datagrams and plan.load_copies:
            # A Tofino keeps one count for all of a server's services, as its load.
            for member, (load,) in zip(members, self._loads(members), strict=True):
                names = (rack.groups[g].name for g in member.groups if not rack.groups[g].locality)
                by_service[member.id] = dict.fromkeys(names, load or 0)
        for (group, server), count in read_outstanding(rack, self.registers, pairs).items():
            by_service[server][rack.groups[group].name] = count
        return by_service

    def _quiet_at(self) -> float:
        """Return when every request that has been sent by now will have ended."""
        return self._clock() + self.rack.timing.deadline

    def add(self, name: str) -> None:
        """Bring in a server of the rack. Raises InputError if it is unknown, or has no room."""
        with self._lock:
            server = self.rack.server(name)
            admit(self.membership, self.rack, server, self._ports.numbers, self._quiet_at())
            self._removed.discard(server.address)
            self._sync()

    def drain(self, name: str) -> None:
        """Send a member no new requests until it is added. Raises InputError if there is none."""
        self._withdraw(name, State.DRAINING)

    def remove(self, name: str) -> None:
        """Drain a member, and forget it once its requests have ended."""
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
                if state == State.LEAVING:
                    self._removed.add(member.address)
                self._sync()

    def saved_state(self) -> SavedState:
        """Return what a successor must know if it finds the switch empty."""
        with self._lock:
            members = self.membership.members.values()
            return SavedState(
                ids={each.address: each.id for each in members},
                drained=frozenset(e.address for e in members if e.state == State.DRAINING),
                removed=frozenset(self._removed),
                down=frozenset(e.address for e in members if e.state == State.DOWN),
            )

    def apply(self, rack: Rack, dry_run: bool, keep_removed: bool = False) -> dict[str, Any]:
        """Follow an edited rack, unless it needs another program or this is a `dry_run`.

        Returns the "changes", the reasons why it "needs_new_program", and whether it was
        "applied". A removed server that the rack lists comes back, unless `keep_removed` is set.
        """
        rack = suited_to(self.device, rack)
        # Generating a program is slow, and must not hold up the health checks.
        program = program_for(rack, self.program.plan.capacity, self.device.target)
        with self._lock:
            reasons = reasons_for_new_program(self.rack, self.program, rack, program)
            ports, membership = self.device.find_ports(rack), self.membership.copy()
            if program.plan.capacity > membership.capacity:
                # This will be refused, but there must be room to list the changes.
                membership.capacity = program.plan.capacity + len(membership.members)
            listed = {server.address for server in rack.servers}
            removed = self._removed & listed if keep_removed else set()
            changes = follow_rack(membership, rack, ports.numbers, self._quiet_at(), removed)
            changes += changed_settings(self.rack, rack)
            applied = not (dry_run or reasons)
            if applied:
                self._bring_up(rack, ports)
                self.rack, self._ports, self.membership = rack, ports, membership
                self._removed = removed
                self._sync()
            return {"changes": changes, "needs_new_program": reasons, "applied": applied}

    def probe_targets(self) -> set[Target]:
        """Return the stock servers that should be probed now. This never blocks."""
        return self._probe_targets

    def report_probe(self, target: Target, failure: str | None) -> None:
        """Keep a probe's outcome for the next health check. This never blocks."""
        self._probe_reports.append((target, failure))

    def check_health(self) -> None:
        """Read the switch's counters, take servers out or let them back, and write the result."""
        heard = read_heard(self.device, self.program.plan)
        with self._lock:
            now, membership = self._clock(), self.membership
            while self._probe_reports:
                target, failure = self._probe_reports.popleft()
                if member := membership.at(target.address):
                    self._health.probes.record(target.service, member, failure)
            before = membership.snapshot()
            self._health.check(now, self.rack, membership, heard, lambda: read_work(self.device))
            membership.shares = self._health.shares(now, self.rack, membership)
            if self._interrupted or membership.snapshot() != before:
                self._sync()
            else:
                self._tree.repeat()

    def unfinished(self, name: str) -> int:
        """Count the requests that a member still holds, as far as the switch can tell."""
        with self._lock:
            member = self._member(name)
            if self._health.is_silent(self._clock(), self.rack, member.id):
                return 0
        # These counts are far quicker to read than the table, but they forget slow requests.
        if counted := sum(self._outstanding_by_service([member])[member.id].values()):
            return counted
        slots = self.registers.taken_slots()
        held = {(slot.client_id, slot.request_id) for slot in slots if slot.server == member.id}
        # A request that overflowed the table shows only in the load.
        return len(held) or int(any(self._loads([member])[0]))

    def links_down(self) -> list[str]:
        """Name the hosts whose port has no link."""
        with self._lock:
            rack, ports = self.rack, self._ports
        return self.device.links_down(rack, ports)

    def finish_departures(self) -> None:
        """Forget the removed servers whose requests and connections have all ended."""
        with self._lock:
            now = self._clock()
            departing = self.membership.departing(now)
            under_way = read_outstanding(self.rack, self.registers, departing, ["tcp"])
            connected = [pair for pair, count in under_way.items() if count]
            if self.membership.expire(now, connected):
                self._sync()

    def sweep(self) -> None:
        """Read the ReqTable, and free the entries that are too old or whose server is gone."""
        started = self._clock()
        slots = self.registers.taken_slots(for_sweep=True)
        with self._lock:
            limit = age_limits(self.rack, self.membership)
        stale = self._stale.stale(slots, started, self._clock(), limit)
        self.registers.reclaim(stale)
        self.occupancy = len(slots) - len(stale)

    def status(self, read_table: bool = False) -> dict[str, Any]:
        """Return what `racksched status --json` prints.

        `read_table` counts the ReqTable's entries now, rather than as of the last sweep.
        """
        with self._lock:
            # In the file's order, and then any that it no longer lists.
            places = {server.address: place for place, server in enumerate(self.rack.servers)}
            members = sorted(
                self.membership.members.values(),
                key=lambda member: (places.get(member.address, len(places)), member.id),
            )
            explained = self._health.explain(self._clock(), self.rack, self.membership)
            services_failing_open = self._health.probes.failing_open
        loads, outstanding = self._loads(members), self._outstanding_by_service(members)
        servers = [
            Observed(member, load, outstanding[member.id], explained[member.id])
            for member, load in zip(members, loads, strict=True)
        ]
        return {
            "policy": self.program.plan.policy,
            "adopted": self.adopted,
            "switch": self.device.describe(),
            "links_down": self.links_down(),
            "failing_open": self._health.failing_open or bool(services_failing_open),
            "services_failing_open": services_failing_open,
            "slots": sum(self.program.plan.stage_sizes),
            "entries": len(self.registers.taken_slots()) if read_table else self.occupancy,
            **report(self.rack, self.program.plan, self.device, servers),
        }
