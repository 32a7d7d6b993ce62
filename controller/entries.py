"""The table entries that a rack needs, and the membership that a switch's entries imply."""

from collections.abc import Iterator, Mapping
from ipaddress import IPv4Address

from racksched.codegen.plan import Plan
from racksched.codegen.rows import Row, ease_in, turns
from racksched.controller.device import Entries, Key, Ports
from racksched.controller.membership import Member, Membership, State
from racksched.model.rack import Rack
from racksched.protocol import wire

Tables = dict[str, Entries]
_IP_PROTOCOLS = {"udp": 17, "tcp": 6}
# A hint can send a server any number of requests, so one that is warming waits for this share.
_SHARE_FOR_HINTS = 0.5


def table_names(plan: Plan) -> list[str]:
    """Each before the tables that lead packets to it: add in this order, delete in reverse."""
    return [
        "classify.control_port",
        "forward.arp",
        "forward.route",
        "forward.deliver",
        "classify.reply_class",
        "classify.sender",
        "req_table.member",
        "choose.buckets",
        *(["load_table.sample"] if plan.candidates else []),
        *(["hint.active"] if plan.hinted else []),
        "classify.request_class",
    ]


def _ip(address: str) -> int:
    return int(IPv4Address(address))


def _mac(address: str) -> int:
    return int(address.replace(":", ""), 16)


def tables_for(
    rack: Rack, plan: Plan, membership: Membership, ports: Ports, installed: Mapping[str, Entries]
) -> Tables:
    """Every entry. Rows stay as they are in `installed` wherever they can."""
    members = membership.members.values()
    tables = _plain_forwarding(rack, membership, ports) | _classes(rack, plan, membership)
    tables["classify.control_port"] = {(ports.cpu,): ("accept_control", (ports.cpu,))}
    if ports.recirculation is not None:
        tables["classify.control_port"] = {
            (ports.cpu,): ("relay_control", (ports.recirculation,)),
            (ports.recirculation,): ("accept_control", (ports.cpu,)),
        }
    tables["forward.deliver"] = {
        (m.id,): ("to_server", (m.port, _mac(m.mac), _ip(m.address), m.id)) for m in members
    }
    tables["classify.sender"] = {
        (m.port, _ip(m.address)): ("from_server", (m.id,)) for m in members
    }
    tables["req_table.member"] = {
        pair: ("draining" if membership.is_draining(*pair) else "NoAction", ())
        for pair in membership.routable()
    }
    tables |= {"choose.buckets": {}, "load_table.sample": {}, "hint.active": {}}
    shares = membership.shares
    for group in range(plan.groups):
        servers = membership.schedulable(group)
        old = _rows(installed.get("choose.buckets", {}), group, plan.buckets)
        # Each move of a bucket can split a request, so they are eased only where they schedule.
        buckets = ease_in(old, servers, {} if plan.candidates else shares, plan.buckets, 1)
        for number, row in enumerate(buckets):
            tables["choose.buckets"][group, number] = ("set_fallback", row)
        if plan.round_robin:
            # Rows past the cycle's end stay filled, for packets that meet an older length.
            cycle = turns(servers, shares)
            rows: list[Row] = [(cycle[n % len(cycle)],) for n in range(plan.rows) if cycle]
        else:
            old = _rows(installed.get("load_table.sample", {}), group, plan.rows)
            rows = ease_in(old, servers, shares, plan.rows, plan.candidates)
        for number, row in enumerate(rows):
            tables["load_table.sample"][group, number] = ("set_candidates", row)
        hinted = (server for server in servers if shares.get(server, 1) >= _SHARE_FOR_HINTS)
        tables["hint.active"] |= {(group, server): ("accept_hint", ()) for server in hinted}
    return {name: tables[name] for name in table_names(plan)}


def _rows(entries: Entries, group: int, count: int) -> list[Row]:
    return [entries[group, number][1] for number in range(count) if (group, number) in entries]


def _plain_forwarding(rack: Rack, membership: Membership, ports: Ports) -> Tables:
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
    return {"forward.route": route, "forward.arp": arp}


def _classes(rack: Rack, plan: Plan, membership: Membership) -> Tables:
    requests: Entries = {}
    replies: Entries = {}
    for group in rack.groups:
        service = rack.services[group.service]
        destination = _ip(service.address), _IP_PROTOCOLS[service.protocol], service.l4_port
        cycle = turns(membership.schedulable(group.id), membership.shares)
        last_turn = [max(len(cycle) - 1, 0)] if plan.round_robin else []
        for queue in range(plan.queues):
            key = wire.VERSION, group.service, group.locality, queue
            pool = [plan.pool(group.id, queue)] if plan.hinted else []
            requests[(*destination, *key)] = ("accept_request", (group.id, *pool, *last_turn))
            replies[key] = ("accept_reply", (group.id, *pool, _ip(service.address)))
    return {"classify.request_class": requests, "classify.reply_class": replies}


def writes(installed: Tables, wanted: Tables) -> Iterator[tuple[str, Entries, Entries, list[Key]]]:
    """Batches of (table, inserts, modifications, deletions), in an order that packets can trust."""
    deletions = {name: [k for k in installed[name] if k not in wanted[name]] for name in wanted}
    # A server that moves needs a new key, and this table has no room for both.
    moved = set(wanted["classify.sender"].values())
    early = [k for k in deletions["classify.sender"] if installed["classify.sender"][k] in moved]
    if early:
        deletions["classify.sender"] = [k for k in deletions["classify.sender"] if k not in early]
        yield "classify.sender", {}, {}, early
    for name, entries in wanted.items():
        before = installed[name]
        insert = {key: action for key, action in entries.items() if key not in before}
        modify = {key: act for key, act in entries.items() if before.get(key, act) != act}
        if insert or modify:
            yield name, insert, modify, []
    for name in reversed(wanted):
        if deletions[name]:
            yield name, {}, {}, deletions[name]


def adopt(rack: Rack, plan: Plan, installed: Tables) -> Membership:
    """The membership that an earlier controller left in the switch."""
    names = {server.address: server.name for server in rack.servers}
    scheduled = {(g, row[0]) for (g, _), (_, row) in installed["choose.buckets"].items()}
    members = []
    for (number,), (_, (port, mac, ip, _)) in installed["forward.deliver"].items():
        address = str(IPv4Address(ip))
        name = names.get(address, address)
        marks = {
            g: mark for (g, s), (mark, _) in installed["req_table.member"].items() if s == number
        }
        groups = frozenset(group for group, mark in marks.items() if mark != "draining")
        state = State.ACTIVE if all((g, number) in scheduled for g in groups) else State.EJECTED
        if not groups:
            groups, state = frozenset(marks), State.DRAINING
        if not groups:
            groups, state = frozenset(g.id for g in rack.groups if name in g.servers), State.DOWN
        members.append(Member(number, name, address, mac.to_bytes(6).hex(":"), port, groups, state))
    return Membership(plan.capacity, members)
