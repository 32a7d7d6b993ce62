"""Which servers the switch knows, and what each may be sent.

The rack file says which servers exist. The membership adds what changes while the rack runs: each
server's ID in the switch, and its state. The controller changes it, and `entries` turns it into
table entries. A server is known by its address, so it may be renamed or recabled.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from enum import StrEnum

from racksched.errors import InputError
from racksched.model.rack import Rack, ServerHost
from racksched.tables.leaves import server_ids


class State(StrEnum):
    """What a member may be sent. Only an active one gets new requests."""

    ACTIVE = "active"
    DOWN = "down"  # silent, or added and not yet heard from
    EJECTED = "ejected"  # alive, but out for a while because of its results
    STOPPING = "stopping"  # has asked for nothing new, and finishes what it has
    DRAINING = "draining"  # finishes what it has, and gets nothing new
    LEAVING = "leaving"  # draining, and forgotten once its requests' deadlines have passed


@dataclass(frozen=True)
class Member:
    """A server as the switch knows it. `port` is the switch's own number, and `groups` are IDs."""

    id: int
    name: str
    address: str
    mac: str
    port: int
    groups: frozenset[int]
    state: State
    l4_port: int | None = None  # its own, if that is not its service's


class Membership:
    """The members of a program that has room for `capacity`, by their IDs, which start at 1.

    Wherever a method takes `quiet_at`, that is the time by which every request that has been
    scheduled so far will have ended.
    """

    def __init__(self, capacity: int, members: Iterable[Member] = ()) -> None:
        self.capacity = capacity
        self.members = {member.id: member for member in members}
        self.shares: dict[int, float] = {}  # of the servers that are being eased in
        # The (group, server) pairs in which one service is down, though its host may be up.
        self.down_pairs: set[tuple[int, int]] = set()
        self.all_unheard = False  # the servers are in only because the rack fails open
        # (group, server) -> when the last request that it was given there has ended.
        self._lingering: dict[tuple[int, int], float] = {}

    @classmethod
    def of(cls, rack: Rack, capacity: int, ports: Mapping[str, int]) -> "Membership":
        """Return every server of the rack, active. `ports` numbers the rack file's ports."""
        return cls(
            capacity,
            (
                describe(rack, server, number, ports, State.ACTIVE)
                for number, server in zip(server_ids(rack, capacity), rack.servers, strict=True)
            ),
        )

    def at(self, address: str) -> Member | None:
        """Return the member with this address, if there is one."""
        return next((each for each in self.members.values() if each.address == address), None)

    def having(self, *states: State) -> dict[int, Member]:
        """Return the members that are in any of these states, by ID."""
        return {number: each for number, each in self.members.items() if each.state in states}

    def schedulable(self, group: int) -> list[int]:
        """Return who gets the group's new requests. An ejected server is better than none."""
        for state in (State.ACTIVE, State.EJECTED):
            found = [
                server
                for server, member in self.having(state).items()
                if group in member.groups and (group, server) not in self.down_pairs
            ]
            if found:
                return sorted(found)
        return []

    def is_draining(self, group: int, server: int) -> bool:
        """Tell whether an operator has taken the server out of this group."""
        member = self.members[server]
        return member.state == State.DRAINING or group not in member.groups

    def has_part_in(self, group: int, server: int) -> bool:
        """Tell whether the server is in the group, in any state, or is still leaving it."""
        return group in self.members[server].groups or (group, server) in self._lingering

    def routable(self) -> set[tuple[int, int]]:
        """Return the (group, server) pairs that requests under way may still use."""
        pairs = {(g, member.id) for member in self.members.values() for g in member.groups}
        # A drained server always keeps its pairs, since they are how a successor learns of that.
        pairs -= {pair for pair in self.down_pairs if not self.is_draining(*pair)}
        return {
            (group, server)
            for group, server in pairs | self._lingering.keys()
            if self.members[server].state != State.DOWN
        }

    def put(self, member: Member, quiet_at: float) -> None:
        """Add or change a member. Groups that it leaves keep its requests until `quiet_at`."""
        before = self.members.get(member.id, member)
        if member.state == State.LEAVING:
            member = replace(member, groups=frozenset())
        for group in before.groups - member.groups:
            self._lingering[group, member.id] = quiet_at
        self.members[member.id] = member

    def set_state(self, server: int, state: State, quiet_at: float = 0.0) -> None:
        """Change a member's state."""
        self.put(replace(self.members[server], state=state), quiet_at)

    def free_id(self) -> int:
        """Return the lowest unused ID. Raises InputError if there is none."""
        for number in range(1, self.capacity + 1):
            if number not in self.members:
                return number
        raise InputError(
            f"all {self.capacity} places are taken; remove a server and wait until it has gone, "
            "or raise spare_servers and restart the switch, since a reload keeps its size"
        )

    def departing(self, now: float) -> set[tuple[int, int]]:
        """Return the (group, server) pairs that were left long enough ago to be forgotten."""
        return {pair for pair, quiet_at in self._lingering.items() if quiet_at <= now}

    def expire(self, now: float, connected: Collection[tuple[int, int]] = ()) -> bool:
        """Forget whatever has finished leaving, and tell whether anything has.

        The (group, server) pairs in `connected` still have connections, which have no deadline.
        """
        before = len(self._lingering), len(self.members)
        for pair in self.departing(now).difference(connected):
            del self._lingering[pair]
        busy = {server for _, server in self._lingering}
        self.members = {
            number: member
            for number, member in self.members.items()
            if member.state != State.LEAVING or number in busy
        }
        self.down_pairs = {pair for pair in self.down_pairs if pair[1] in self.members}
        return before != (len(self._lingering), len(self.members))

    def snapshot(self) -> object:
        """Return a value that differs after any change that a health check can make."""
        return dict(self.members), dict(self.shares), set(self.down_pairs), self.all_unheard

    def copy(self) -> "Membership":
        """Return a copy on which a change can be tried."""
        twin = Membership(self.capacity, self.members.values())
        twin._lingering = dict(self._lingering)
        twin.down_pairs = set(self.down_pairs)
        return twin


def describe(
    rack: Rack, server: ServerHost, number: int, ports: Mapping[str, int], state: State
) -> Member:
    """Return the member that a server of the rack would be, with `number` as its ID."""
    groups = frozenset(group.id for group in rack.groups if server.name in group.servers)
    port = ports[server.port]
    return Member(
        number, server.name, server.address, server.mac, port, groups, state, server.l4_port
    )


def admit(
    membership: Membership, rack: Rack, server: ServerHost, ports: Mapping[str, int], quiet: float
) -> None:
    """Make `server` a member. A new one waits to be heard from, which also sets its load."""
    known = membership.at(server.address)
    state = known.state if known else State.DOWN
    if state not in (State.DOWN, State.STOPPING):
        state = State.ACTIVE
    number = known.id if known else membership.free_id()
    membership.put(describe(rack, server, number, ports, state), quiet)


def follow_rack(
    membership: Membership,
    rack: Rack,
    ports: Mapping[str, int],
    quiet_at: float,
    removed: Collection[str] = (),
) -> list[str]:
    """Make the members those of `rack`, and return a line for each change.

    A drained server stays drained, and those whose addresses are in `removed` stay out.
    """
    changes = []
    addresses = {server.address for server in rack.servers}
    for member in list(membership.members.values()):
        if member.address not in addresses and member.state != State.LEAVING:
            membership.set_state(member.id, State.LEAVING, quiet_at)
            changes.append(f"- server {member.name} ({member.address})")
    # A server with no name of its own is named by its place in the file, which another may take.
    names = {server.name.lower() for server in rack.servers}
    for member in list(membership.members.values()):
        if member.address not in addresses and member.name.lower() in names:
            membership.put(replace(member, name=member.address), quiet_at)
    for server in rack.servers:
        if server.address in removed:
            continue
        known = membership.at(server.address)
        if known is None or known.state == State.LEAVING:
            admit(membership, rack, server, ports, quiet_at)
            changes.append(f"+ server {server.name} ({server.address}, port {server.port})")
        elif (wanted := describe(rack, server, known.id, ports, known.state)) != known:
            membership.put(wanted, quiet_at)
            parts = ("name", "mac", "port", "groups", "l4_port")
            moved = [part for part in parts if getattr(wanted, part) != getattr(known, part)]
            changes.append(f"~ server {server.name}: {', '.join(moved)}")
    return changes
