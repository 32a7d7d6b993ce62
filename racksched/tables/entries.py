"""Works out every table entry that a rack's program needs, and how to get from one set to another.

These are pure functions. The controller writes their result to a switch, and the simulator loads it
directly. `adopt` goes the other way, from a switch's entries to the membership that they imply.
"""

from collections.abc import Iterator
from ipaddress import IPv4Address

from racksched.codegen import contract
from racksched.codegen.contract import Entries, Key
from racksched.codegen.plan import Plan
from racksched.model.rack import Group, Rack
from racksched.protocol import wire
from racksched.tables.datagrams import datagram_entries
from racksched.tables.membership import Member, Membership, State
from racksched.tables.ports import Ports, software_ports
from racksched.tables.rows import (
    Row,
    rebalance_with_shares,
    round_robin_cycle,
    weighted_rows,
)
from racksched.tables.stock import stock_cycle, stock_entries, stock_table_names, stock_weights
from racksched.tables.tree import tree_entries, tree_tables
from racksched.tables.weights import tree_weights

Tables = dict[str, Entries]
# A hint can send a server any number of requests, so one that is warming waits for this share.
_SHARE_FOR_HINTS = 0.5
# Pause frames, LACP, LLDP and the like. Spanning tree's pass, so that other switches see a loop.
_LINK_ONLY_MACS = range(0x0180C2000001, 0x0180C2000010)
# These have no spare room, so what leaves them must go before what comes.
_TIGHT = (
    "classify.control_port",
    "classify.tree_port",
    "classify.offers",
    "classify.sender",
    "classify.request_class",
    "answer.ping",
    "classify.stock.request",
    "classify.stock.reply",
    "classify.stock.probe_reply",
    "direct.listeners",
    "classify.request",
    "classify.reply",
    "classify.probe_reply",
)


def table_names(plan: Plan, target: str) -> list[str]:
    """The program's tables, each before those that lead packets to it.

    So entries are added in this order, and deleted in the reverse.
    """
    stock_preparing, stock_admitting = stock_table_names(plan)
    is_present = {
        "classify.control_port": True,
        "answer.arp": plan.routes,
        "bridge.macs": plan.bridges,
        "forward.route": plan.routes,
        "forward.deliver": True,
        **dict.fromkeys(tree_tables(plan), True),
        "classify.tree_port": bool(plan.levels),
        "classify.reply_class": plan.own_protocol,
        "classify.sender": plan.own_protocol,
        **dict.fromkeys(stock_preparing, True),
        **dict.fromkeys(_workers_tables(plan), True),
        "req_table.member": True,
        "choose.buckets": True,
        "load_table.sample": bool(plan.candidates),
        "hint.active": plan.hinted,
        "answer.ping": plan.ordinary,
        "classify.other_pipes": target != "v1model",
        **dict.fromkeys(stock_admitting, True),
        "classify.request_class": plan.own_protocol,
    }
    return [name for name, present in is_present.items() if present]


def _workers_tables(plan: Plan) -> dict[str, str]:
    """The tables by which a user's policy learns a server's workers, each with its action."""
    names = plan.needs.workers_tables(plan.candidates)
    return {f"policy_inputs.{name}": f"set_{name}" for name in names}


def _ip(address: str) -> int:
    return int(IPv4Address(address))


def _mac(address: str) -> int:
    return int(address.replace(":", ""), 16)


def tables_for(
    rack: Rack, plan: Plan, target: str, membership: Membership, ports: Ports, installed: Tables
) -> Tables:
    """Every entry. Rows stay as they are in `installed` wherever they can."""
    members = membership.members.values()
    tables = _plain_forwarding(rack, membership, ports) | _classes(rack, plan, membership)
    tables["classify.control_port"] = {(ports.cpu,): ("accept_control", (ports.cpu,))}
    if ports.recirculation is not None:
        tables["classify.control_port"] = {
            (ports.cpu,): ("relay", (ports.recirculation,)),
            (ports.recirculation,): ("accept_control", (ports.cpu,)),
        }
    if plan.levels:
        tables |= tree_entries(plan, rack.groups, tree_weights(rack, membership))
        tables["classify.tree_port"] = {
            key: ("relay" if action == "relay" else "set_free", port)
            for key, (action, port) in tables["classify.control_port"].items()
        }
    tables["forward.deliver"] = {
        (m.id,): ("to_server", (m.port, _mac(m.mac), _ip(m.address), m.id)) for m in members
    }
    tables["classify.sender"] = {
        (ports.relays.get(m.port, m.port), _ip(m.address)): ("from_server", (m.id,))
        for m in members
    } | {
        (m.port, _ip(m.address)): ("relay", (ports.relays[m.port],))
        for m in members
        if m.port in ports.relays
    }
    tables["classify.other_pipes"] = {
        (port,): ("relay", (to,)) for port, to in ports.relays.items()
    }
    tables["req_table.member"] = _members(plan, membership)
    # The rack file alone says how many workers a server has, so one that it does not list has 1.
    workers = {server.address: server.workers for server in rack.servers}
    for name, action in _workers_tables(plan).items():
        tables[name] = {(m.id,): (action, (workers.get(m.address, 1),)) for m in members}
    tables |= _choices(rack, plan, membership, installed)
    if plan.has_stock:
        tables |= stock_entries(rack, plan, membership, ports)
    if plan.datagrams:
        tables |= datagram_entries(rack, plan, membership, ports)
    return {name: tables[name] for name in table_names(plan, target)}


def _members(plan: Plan, membership: Membership) -> Entries:
    """The servers to which a request under way may still go, marked if they take no new ones."""
    schedulable = [set(membership.schedulable(group)) for group in range(plan.groups)]
    members: Entries = {}
    for group, server in membership.routable():
        if membership.is_draining(group, server):
            members[group, server] = ("draining", ())
        elif plan.keeps_flows and server not in schedulable[group]:
            members[group, server] = ("ejected", ())
        else:
            members[group, server] = ("NoAction", ())
    return members


def _choices(rack: Rack, plan: Plan, membership: Membership, installed: Tables) -> Tables:
    """The hash buckets, the sampling rows, and the servers that a hint may name."""
    buckets: Entries = {}
    sample: Entries = {}
    hinted: Entries = {}
    for group in rack.groups:
        if rack.services[group.service].is_stock and group.locality:
            continue  # a stock client cannot ask for a locality
        old = _rows(installed.get("choose.buckets", {}), group.id, plan.buckets)
        for number, row in enumerate(_buckets(rack, plan, membership, group, old)):
            buckets[group.id, number] = ("set_fallback", row)
        old = _rows(installed.get("load_table.sample", {}), group.id, plan.rows)
        for number, row in enumerate(_sampling_rows(rack, plan, membership, group, old)):
            sample[group.id, number] = ("set_candidates", row)
        for server in membership.schedulable(group.id):
            if membership.shares.get(server, 1) >= _SHARE_FOR_HINTS:
                hinted[group.id, server] = ("accept_hint", ())
    return {"choose.buckets": buckets, "load_table.sample": sample, "hint.active": hinted}


def _buckets(
    rack: Rack, plan: Plan, membership: Membership, group: Group, old: list[Row]
) -> list[Row]:
    # Each move of a bucket can split a request, so slow start moves them only if they schedule.
    shares = membership.shares if plan.policy == "hash" else {}
    if rack.services[group.service].is_stock:
        return weighted_rows(old, stock_weights(rack, membership, group.id, shares), plan.buckets)
    return rebalance_with_shares(old, membership.schedulable(group.id), shares, plan.buckets, 1)


def _sampling_rows(
    rack: Rack, plan: Plan, membership: Membership, group: Group, old: list[Row]
) -> list[Row]:
    servers, shares = membership.schedulable(group.id), membership.shares
    is_stock = rack.services[group.service].is_stock
    if plan.round_robin:
        if is_stock:
            cycle = stock_cycle(rack, plan, membership, group.id)
        else:
            cycle = round_robin_cycle(servers, shares)
        # Rows past the cycle's end stay filled, for packets that meet an older length.
        return [(cycle[n % len(cycle)],) for n in range(plan.rows)] if cycle else []
    if is_stock and plan.policy == "random":
        return weighted_rows(old, stock_weights(rack, membership, group.id, shares), plan.rows)
    if plan.levels and not is_stock:
        return []  # the counting tree chooses for this group
    return rebalance_with_shares(old, servers, shares, plan.rows, plan.candidates)


def initial_tables(rack: Rack, plan: Plan) -> Tables:
    """For a software switch, with every server active."""
    ports = software_ports(rack)
    membership = Membership.of(rack, plan.capacity, ports.numbers)
    return tables_for(rack, plan, "v1model", membership, ports, {})


def _rows(entries: Entries, group: int, count: int) -> list[Row]:
    return [entries[group, number][1] for number in range(count) if (group, number) in entries]


def _plain_forwarding(rack: Rack, membership: Membership, ports: Ports) -> Tables:
    """The tables that route, bridge, and answer ARP and ping."""
    hosts = {host.address: (ports.numbers[host.port], host.mac) for host in rack.hosts}
    hosts |= {member.address: (member.port, member.mac) for member in membership.members.values()}
    route: Entries = {
        (_ip(ip), 32): ("to_host", (port, _mac(mac))) for ip, (port, mac) in hosts.items()
    }
    if rack.uplink:
        route[0, 0] = route[_ip(rack.uplink.address), 32]
    # Beside an ordinary switch, hosts answer for themselves.
    macs = {} if rack.one_armed else {address: mac for address, (_, mac) in hosts.items()}
    for service in rack.services:
        macs[service.address] = rack.switch.mac
        route[_ip(service.address), 32] = ("reject", ())
    arp: Entries = {(_ip(ip),): ("answer_arp", (_ip(ip), _mac(mac))) for ip, mac in macs.items()}
    bridged: Entries = {(_mac(mac),): ("to_port", (port,)) for port, mac in hosts.values()}
    bridged |= {(mac,): ("filter", ()) for mac in _LINK_ONLY_MACS}
    bridged[(_mac(rack.switch.mac),)] = ("NoAction", ())
    live = (g for g in rack.groups if membership.schedulable(g.id) and not membership.all_unheard)
    anycast = {_ip(rack.services[group.service].address) for group in live}
    ping: Entries = {(address,): ("answer_ping", (address,)) for address in anycast}
    return {"forward.route": route, "answer.arp": arp, "bridge.macs": bridged, "answer.ping": ping}


def _classes(rack: Rack, plan: Plan, membership: Membership) -> Tables:
    """The tables by which Classify knows the services that speak RackSched's protocol."""
    requests: Entries = {}
    replies: Entries = {}
    for group in rack.groups:
        service = rack.services[group.service]
        if service.is_stock:
            continue
        destination = _ip(service.address), contract.IP_PROTOCOLS[service.protocol], service.l4_port
        cycle = round_robin_cycle(membership.schedulable(group.id), membership.shares)
        last_turn = [max(len(cycle) - 1, 0)] if plan.round_robin else []
        for queue in range(plan.queues):
            key = wire.VERSION, group.service, group.locality, queue
            pool = [plan.pool(group.id, queue)] if plan.hinted else []
            requests[(*destination, *key)] = ("accept_request", (group.id, *pool, *last_turn))
            replies[key] = ("accept_reply", (group.id, *pool, _ip(service.address)))
    return {"classify.request_class": requests, "classify.reply_class": replies}


def flood_groups(rack: Rack, target: str, ports: Ports) -> dict[int, list[int]]:
    """The ports of each multicast group that the program floods to."""
    hosts = sorted({ports.numbers[host.port] for host in rack.hosts})
    if target == "v1model":
        return {contract.FLOOD_GROUP: hosts}
    return {contract.FIRST_FLOOD_GROUP + port: [p for p in hosts if p != port] for port in hosts}


def writes(installed: Tables, wanted: Tables) -> Iterator[tuple[str, Entries, Entries, list[Key]]]:
    """Batches of (table, inserts, modifications, deletions), in an order that packets can trust."""
    deletions = {name: [k for k in installed[name] if k not in wanted[name]] for name in wanted}
    for name in _TIGHT:
        if deletions.get(name) and wanted[name].keys() - installed[name].keys():
            yield name, {}, {}, deletions.pop(name)
    for name, entries in wanted.items():
        before = installed[name]
        insert = {key: action for key, action in entries.items() if key not in before}
        modify = {key: act for key, act in entries.items() if before.get(key, act) != act}
        if insert or modify:
            yield name, insert, modify, []
    for name in reversed(wanted):
        if deletions.get(name):
            yield name, {}, {}, deletions[name]


def adopt(rack: Rack, plan: Plan, installed: Tables) -> Membership:
    """The membership that an earlier controller left in the switch."""
    names = {server.address: server.name for server in rack.servers}
    scheduled = {(g, row[0]) for (g, _), (_, row) in installed["choose.buckets"].items()}
    unused = {g.id for g in rack.groups if g.locality and rack.services[g.service].is_stock}
    own_ports = {s: row[0] for (s,), (_, row) in installed.get("rewrite.server_port", {}).items()}
    members, down_pairs = [], set()
    for (number,), (_, (port, mac, ip, _)) in installed["forward.deliver"].items():
        address = str(IPv4Address(ip))
        name = names.get(address, address)
        marks = {
            g: mark for (g, s), (mark, _) in installed["req_table.member"].items() if s == number
        }
        groups = frozenset(group for group, mark in marks.items() if mark != "draining")
        is_scheduled = all((g, number) in scheduled for g in groups - unused)
        state = State.ACTIVE if is_scheduled else State.EJECTED
        if not groups:
            groups, state = frozenset(marks), State.DRAINING
        listed = frozenset(group.id for group in rack.groups if name in group.servers)
        if not groups:
            groups, state = listed, State.DOWN
        elif any(name in service.servers for service in rack.stock_services):
            # Its services are judged apart, and one that is down has left no mark.
            down_pairs |= {(group, number) for group in listed - marks.keys()}
            groups |= listed - marks.keys()
        own_mac, l4_port = mac.to_bytes(6).hex(":"), own_ports.get(number)
        members.append(Member(number, name, address, own_mac, port, groups, state, l4_port))
    membership = Membership(plan.capacity, members)
    membership.down_pairs = down_pairs
    return membership
