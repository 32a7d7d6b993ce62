"""The sizes and choices that shape a program, made before any text is rendered.

A plan does not depend on which servers are members, so membership changes need no recompile.
"""

import re
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import TypeVar

from racksched.base.textfile import read_text
from racksched.codegen.capabilities import capabilities_of
from racksched.codegen.contract import Event
from racksched.codegen.datagram_plan import DATAGRAM_CANDIDATES, DatagramPlan, datagram_plan_for
from racksched.codegen.embed import check_embeddable
from racksched.codegen.flow_plan import FlowPlan, flow_plan_for
from racksched.codegen.policy_needs import PolicyNeeds
from racksched.model.rack import BASELINES, POLICIES, Rack

Value = TypeVar("Value")

SERVER_BITS = 9
# With 20 rows for each server, one row more or less is within 5% of an equal share.
_ROWS_PER_SERVER = 20
_MAX_TOKENS = 1 << 17
MAX_SHORTEST = 32
# Under least-outstanding, a stock request compares every server, or this many of a larger rack.
MAX_STOCK_CANDIDATES = 16
MAX_TEMPLATE_BYTES = 1 << 16
# Round-robin has room for this many rounds, so that a server can sit some of them out.
ROUNDS = 10


def bits_for(count: int) -> int:
    """Bits that can number `count` things."""
    return max(1, (count - 1).bit_length())


def stage_sizes(slots: int, stages: int) -> tuple[int, ...]:
    """Share `slots` among the ReqTable's stages, largest first.

    Each size is a power of two, since a hash picks the slot. The first stage is tried first, so it
    gets the most room.
    """
    sizes = [slots]
    while len(sizes) < stages:
        sizes = sorted([sizes[0] // 2] * 2 + sizes[1:], reverse=True)
    return tuple(sizes)


def option(off: Value) -> Value:
    """Declare a field of the plan that counts in its fingerprint only when it is not `off`.

    A new feature is such a field, so that programs which do not use it keep their fingerprints.
    """
    return field(default=off, repr=False, metadata={"off": off})


@dataclass(frozen=True)
class Plan:
    """Everything that decides a program's text, but for the target and a user's own policy."""

    policy: str
    capacity: int  # server IDs run from 1 to this; 0 means none
    candidates: int  # servers in a row of the sampling table
    load_copies: int
    row_bits: int
    groups: int
    queues: int
    stage_sizes: tuple[int, ...]
    stack_bits: int  # 0 without an idle stack
    levels: int  # of the counting tree; 0 without one
    user_policy: bool  # a `control Policy` gives the hint
    minimum: bool
    proactive: bool
    hand_backs: bool
    one_armed: bool
    ordinary: bool  # VLAN tags and ping, and bridging unless another switch does that
    udp_ports: tuple[int, ...]  # of the services that speak RackSched's own protocol
    tcp_ports: tuple[int, ...]
    switch_mac: str
    flows: FlowPlan | None = option(None)
    datagrams: DatagramPlan | None = option(None)
    embedded: bool = option(False)  # it is part of somebody else's program
    # What the user's own policy reads. `policy_names.with_needs` fills it in, for `render`.
    needs: PolicyNeeds = field(default=PolicyNeeds(), repr=False)

    @property
    def options_on(self) -> tuple[object, ...]:
        """The options that are on, by name. With the plan's repr, they tell it from any other."""
        options = (each for each in fields(self) if "off" in each.metadata)
        values = ((each, getattr(self, each.name)) for each in options)
        return tuple((each.name, value) for each, value in values if value != each.metadata["off"])

    @property
    def routes(self) -> bool:
        """Whether the program routes and answers ARP, which a kernel or another program may do."""
        return not (self.on_host or self.embedded)

    @property
    def counts_in_second_pass(self) -> bool:
        """Whether the switch itself raises and lowers the LoadTable's loads, by resubmitting."""
        return self.proactive or bool(self.datagrams and self.load_copies)

    @property
    def keeps_flows(self) -> bool:
        """Whether the ReqTable has the wide entries that stock services and a host need."""
        return self.flows is not None

    @property
    def has_stock(self) -> bool:
        """Whether the program has flows for services that speak DNS, plain UDP or TCP."""
        return bool(self.flows and self.flows.stock)

    @property
    def on_host(self) -> bool:
        """Whether the program shares a host's interface, and translates both addresses."""
        return bool(self.flows and self.flows.translated_ports)

    def parsed_ports(self, transport: str) -> tuple[int, ...]:
        """The UDP or TCP ports for which the parser goes on into the payload."""
        if self.datagrams:
            return self.datagrams.l4_ports if transport == "udp" or self.datagrams.is_dns else ()
        return self.udp_ports if transport == "udp" else self.tcp_ports

    def carries(self, transport: str) -> bool:
        """Whether any service uses UDP, or TCP."""
        stock = self.flows.stock if self.flows else ()
        return bool(self.parsed_ports(transport)) or any(transport in s.transports for s in stock)

    @property
    def own_protocol(self) -> bool:
        """Whether any service speaks RackSched's own protocol."""
        return bool(self.udp_ports or self.tcp_ports)

    @property
    def compares_counts(self) -> bool:
        """Whether a stock request is given its candidates' outstanding counts as their loads."""
        return self.has_stock and self.policy not in ("random", "round-robin", "hash")

    @property
    def parses_icmp(self) -> bool:
        """Whether the program answers ping, or passes on ICMP errors."""
        return self.ordinary or self.has_stock

    @property
    def slots(self) -> int:
        """Slots in all the ReqTable's stages."""
        return sum(self.stage_sizes)

    @property
    def scan_sizes(self) -> tuple[int, ...]:
        """The sizes of the ReqTable's stages, as control packets number them."""
        return (self.slots,) if self.keeps_flows else self.stage_sizes

    @property
    def events(self) -> list[Event]:
        """The events that have a cell in the program's counter."""
        return [each for each in Event if self.keeps_flows or each <= Event.RELAYED]

    def count_index(self, flow_class: int, server: int) -> int:
        """Where the switch holds a stock server's outstanding count for a flow class."""
        return flow_class << SERVER_BITS | server

    @property
    def round_robin(self) -> bool:
        """Whether servers are taken in turn, rather than drawn at random."""
        return self.policy == "round-robin"

    @property
    def bridges(self) -> bool:
        """Whether the program carries the rack's ordinary frames between its ports."""
        return self.ordinary and not self.one_armed

    @property
    def hinted(self) -> bool:
        """Whether a register may suggest a server that overrides the sampled ones."""
        return bool(self.stack_bits) or self.minimum or self.user_policy

    @property
    def resubmits(self) -> bool:
        """Whether some packets pass through the ingress twice."""
        return self.counts_in_second_pass or bool(self.levels)

    @property
    def buckets(self) -> int:
        """Hash buckets for each group."""
        return 1 << self.row_bits

    @property
    def rows(self) -> int:
        """Rows of the sampling table for each group."""
        return ROUNDS * self.capacity if self.round_robin else self.buckets

    @property
    def pools(self) -> int:
        """The number of pairs of group and queue. Each has its own idle stack or least load."""
        return self.groups * self.queues

    def pool(self, group: int, queue: int) -> int:
        """The number of this pair of group and queue."""
        return group * self.queues + queue

    def load_index(self, queue: int, server: int) -> int:
        """Where the LoadTable holds a server's load in a queue."""
        return queue << SERVER_BITS | server

    def leaf_index(self, group: int, server: int) -> int:
        """Where the counting tree holds a server's count for a group."""
        return group << self.levels | server - 1


def with_capacity(rack: Rack, capacity: int | None) -> Rack:
    """The rack, with as many spare places as make up `capacity`, if its servers fit in that."""
    if capacity and capacity >= len(rack.servers):
        return replace(rack, spare_servers=capacity - len(rack.servers))
    return rack


def template_of(rack: Rack) -> Path | None:
    """The file that holds the user's own policy, if the rack has one."""
    return rack.policy_file or rack.custom_select


def _defines_policy(rack: Rack) -> bool:
    """Whether the user's file defines `control Policy`, rather than the older `control Pick`."""
    if (path := template_of(rack)) is None:
        return False
    if not path.is_file():
        key = "policy" if rack.policy_file else "custom_select"
        raise rack.error(key, f"{path} is not a file; check the path")
    text = read_text(path, MAX_TEMPLATE_BYTES)
    if not re.search(r"^[ \t]*(@\w+(\([^)]*\))?\s+)*control\s+Policy\b", text, re.M):
        return False
    if rack.policy == "idle-first" or rack.tracking in ("minimum", "proactive"):
        raise rack.error(
            "policy",
            f"{path.name} defines control Policy, which takes the place of idle-first and of "
            "minimum and proactive tracking; leave those out",
        )
    return True


def plan_for(rack: Rack, target: str = "v1model") -> Plan:
    """Plan the rack's program. Raises InputError if `target` cannot run it."""
    if rack.policy in BASELINES:
        raise rack.error(
            "policy",
            f"{rack.policy} exists only in the simulator; choose from {', '.join(POLICIES)}",
        )
    if rack.policy == "shortest" and len(rack.servers) + rack.spare_servers > MAX_SHORTEST:
        raise rack.error(
            "policy",
            f"shortest keeps a LoadTable for each server, so it takes {MAX_SHORTEST} at most, "
            "spares included; use power-of-k",
        )
    if rack.switch.embedded:
        check_embeddable(rack)
        return replace(unchecked_plan(rack), embedded=True, ordinary=False, switch_mac="")
    if capabilities_of(target).revisits_registers:
        return unchecked_plan(rack)
    if rack.on_host:
        raise rack.error("deployment", f"a host runs the program in Linux, not on a {target}")
    return _plan_for_datagrams(rack, target) if rack.stock_services else unchecked_plan(rack)


def _plan_for_datagrams(rack: Rack, target: str) -> Plan:
    datagrams = datagram_plan_for(rack, target)
    plan = unchecked_plan(rack)
    candidates = plan.candidates
    if rack.policy == "least-outstanding":
        candidates = min(candidates, DATAGRAM_CANDIDATES)
    return replace(
        plan,
        flows=None,
        datagrams=datagrams,
        candidates=candidates,
        load_copies=candidates if plan.compares_counts else 0,
        queues=1,
    )


def unchecked_plan(rack: Rack) -> Plan:
    """Plan the rack's program even if it is too large for a switch, as the simulator may."""
    capacity = len(rack.servers) + rack.spare_servers
    copies = {"power-of-k": rack.k, "idle-first": rack.k, "shortest": capacity}.get(rack.policy, 0)
    copies = rack.k if rack.policy_file else copies
    minimum = bool(copies) and rack.tracking == "minimum"
    if minimum:
        copies = 0
    candidates = 0 if rack.policy in ("hash", "least-outstanding") else max(copies, 1)
    if rack.policy == "least-outstanding" and rack.stock_services:
        candidates = min(capacity, MAX_STOCK_CANDIDATES)
    if not rack.own_services:
        copies = 0  # no server reports its load
    has_tree = rack.policy == "least-outstanding" and bool(rack.own_services)
    pools = len(rack.groups) * len(rack.queues)
    stack_bits = min(bits_for(16 * capacity), 11, bits_for(_MAX_TOKENS) - bits_for(pools))

    def ports(protocol: str) -> tuple[int, ...]:
        return tuple(sorted({s.l4_port for s in rack.own_services if s.protocol == protocol}))

    return Plan(
        policy=rack.policy,
        capacity=capacity,
        candidates=candidates,
        load_copies=copies,
        row_bits=bits_for(_ROWS_PER_SERVER * capacity),
        groups=len(rack.groups),
        queues=len(rack.queues),
        stage_sizes=stage_sizes(rack.req_table.slots, rack.req_table.stages),
        stack_bits=stack_bits if rack.policy == "idle-first" else 0,
        levels=bits_for(capacity) if has_tree else 0,
        user_policy=_defines_policy(rack),
        minimum=minimum,
        proactive=bool(copies) and rack.tracking == "proactive",
        hand_backs=rack.hand_backs > 0,
        one_armed=rack.one_armed,
        ordinary=rack.switch.bridging and not rack.on_host,
        udp_ports=ports("udp"),
        tcp_ports=ports("tcp"),
        # A host takes its MAC address from each frame, so that one program suits every host.
        switch_mac="" if rack.on_host else rack.switch.mac,
        flows=flow_plan_for(rack),
    )
