"""The table entries of stock services: where clients and servers are, and what a request costs."""

import math
from collections.abc import Collection, Iterator, Mapping
from ipaddress import IPv4Address

from racksched.codegen.contract import IP_PROTOCOLS, WINDOW_BITS, Entries
from racksched.codegen.flow_plan import flow_class
from racksched.codegen.plan import Plan
from racksched.model.rack import Group, Rack
from racksched.tables.membership import Membership
from racksched.tables.ports import Ports
from racksched.tables.rows import weighted_cycle

# The window must be long enough to hold every request that is really under way, and short enough
# that the lost ones in it are few. See templates/flows/outstanding.p4.j2.
_WINDOW_PER_WORKER = 16
_MIN_WINDOW = 128
# The switch compares sums of costs in 16 bits, so smaller costs leave room for more connections.
_USUAL_MAX_COST, _MAX_COST = 32, 255


def stock_table_names(plan: Plan) -> tuple[list[str], list[str]]:
    """The tables that must be filled before a server gets requests, and those that admit them."""
    if plan.datagrams:
        return ["classify.probe_reply", "classify.reply"], ["classify.request"]
    if not plan.has_stock:
        return [], []
    before = ["rewrite.server_port", "req_table.counts.costs", "classify.stock.reply"]
    if not plan.on_host:
        before += ["direct.listeners", "classify.stock.probe_reply"]
    return before, ["classify.stock.request"]


def stock_groups(rack: Rack) -> Iterator[Group]:
    """The group of each stock service. Stock clients cannot ask for a locality."""
    for index, service in enumerate(rack.services):
        if service.is_stock:
            yield rack.group(index, 0)


def stock_weights(
    rack: Rack, membership: Membership, group: int, shares: Mapping[int, float]
) -> dict[int, float]:
    """Each schedulable server's due share of the group's requests: its workers, times `shares`."""
    workers = _workers(rack, membership)
    servers = membership.schedulable(group)
    weights = {server: workers[server] * shares.get(server, 1) for server in servers}
    if not any(weights.values()):
        return {server: workers[server] for server in servers}
    return {server: weight for server, weight in weights.items() if weight}


def stock_cycle(rack: Rack, plan: Plan, membership: Membership, group: int) -> list[int]:
    """The order in which round-robin takes the group's servers, each as often as it is due."""
    return weighted_cycle(stock_weights(rack, membership, group, membership.shares), plan.rows)


def request_costs(workers: Collection[int]) -> dict[int, int]:
    """For each count of workers, what a request adds to the load of a server with that many.

    Costs are in inverse proportion to workers: exactly so if small whole numbers can be.
    """
    fewest, most = min(workers), max(workers)
    dearest = math.lcm(*workers) // fewest
    if dearest > _USUAL_MAX_COST:
        dearest = min(max(_USUAL_MAX_COST, most // fewest), _MAX_COST)
    return {count: max(1, round(dearest * fewest / count)) for count in workers}


def window_size(workers: int) -> int:
    """How many of a service's latest requests are counted: a power of two."""
    wanted = max(_WINDOW_PER_WORKER * workers, _MIN_WINDOW)
    return min(1 << (wanted - 1).bit_length(), 1 << WINDOW_BITS)


def stock_entries(
    rack: Rack, plan: Plan, membership: Membership, ports: Ports
) -> dict[str, Entries]:
    """The entries of the tables in templates/flows/."""
    requests: Entries = {}
    replies: Entries = {}
    listeners: Entries = {}
    probe_replies: Entries = {}
    costs: Entries = {}
    workers = _workers(rack, membership)

    for group in stock_groups(rack):
        service = rack.services[group.service]
        anycast = int(IPv4Address(service.address))
        probe_replies[anycast,] = ("to_controller", (ports.cpu,))
        # A server that is down or leaving may still answer, so its packets are still the service's.
        members = [
            member
            for member in membership.members.values()
            if membership.has_part_in(group.id, member.id)
        ]
        counts = [workers[member.id] for member in members] or [1]
        cost_of = request_costs(counts)
        costs |= {(group.id, m.id): ("set_cost", (cost_of[workers[m.id]],)) for m in members}

        pool = [plan.pool(group.id, 0)] if plan.hinted else []
        choosing = [window_size(sum(counts)) - 1, *pool]
        if plan.round_robin:
            choosing.append(max(len(stock_cycle(rack, plan, membership, group.id)) - 1, 0))

        for transport in service.transports:
            protocol, counted_as = IP_PROTOCOLS[transport], flow_class(group.service, transport)
            requests[anycast, protocol, service.l4_port] = (
                "accept_request",
                (group.id, counted_as, *choosing),
            )
            for member in members:
                l4_port = member.l4_port or service.l4_port
                listener = int(IPv4Address(member.address)), protocol, l4_port
                listeners[listener] = ("to_listener", (member.id,))
                replies[member.port, *listener] = (
                    "accept_reply",
                    (group.id, counted_as, member.id, anycast, service.l4_port, *pool),
                )

    server_ports: Entries = {
        (member.id,): ("set_port", (member.l4_port,))
        for member in membership.members.values()
        if member.l4_port
    }
    return {
        "classify.stock.request": requests,
        "classify.stock.reply": replies,
        "classify.stock.probe_reply": probe_replies,
        "direct.listeners": listeners,
        "req_table.counts.costs": costs,
        "rewrite.server_port": server_ports,
    }


def _workers(rack: Rack, membership: Membership) -> dict[int, int]:
    """Each member's workers. One that has left the rack file counts as its smallest server."""
    by_address = {server.address: server.workers for server in rack.servers}
    fewest = min(by_address.values())
    return {n: by_address.get(member.address, fewest) for n, member in membership.members.items()}
