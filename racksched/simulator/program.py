"""Turns the rack's generated P4 into machine code that the simulator calls for each packet.

The program is specialised to the controller's own table entries: once for each set of members that
the rack's events lead to.

Simulated requests remember their own servers, so the ReqTable is usually left out. A rack with a
stock service runs the real one, because the switch counts such requests by their entries.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import lru_cache
from ipaddress import IPv4Address

import numpy as np

from racksched.codegen.contract import PROGRAM_PREFIX
from racksched.codegen.generate import ENTRY_FILE, render
from racksched.codegen.plan import Plan, unchecked_plan
from racksched.codegen.policy_names import with_needs
from racksched.compiler import ir
from racksched.compiler.back.llvm import Entry, Module, specialise
from racksched.compiler.lower import lower
from racksched.compiler.source import P4Error
from racksched.compiler.state import Key, Row
from racksched.errors import InputError
from racksched.model.rack import BASELINES, DEFAULT_L4_PORT, Rack, Service, Switch, Traffic
from racksched.model.workload import Workload
from racksched.protocol.wire import PacketType
from racksched.simulator import frames
from racksched.simulator.machine_code import addresses
from racksched.simulator.state import Table
from racksched.tables.entries import tables_for
from racksched.tables.leaves import server_ids
from racksched.tables.membership import Membership, State
from racksched.tables.ports import software_ports
from racksched.tables.weights import tree_weights

_IDEAL_REQ_TABLE = """
control ReqTable(inout headers_t hdr, inout metadata_t meta) {
    action follow(server_t server) {
        meta.server = server;
    }

    // The model gives the number of the server that has the request, if any has.
    table held {
        key = { hdr.ipv4.identification: exact; }
        actions = { follow; }
        const entries = { ENTRIES }
        const default_action = follow(NO_SERVER);
    }

    apply {
        if (meta.route == ROUTE_SERVER && meta.table_op != TABLE_NONE) {
            held.apply();
            if (meta.server == NO_SERVER) {
                meta.server = CHOICE;
            }
        }
    }
}
"""
_STOCK_REQUEST, _STOCK_REPLY = "STOCK_REQUEST", "STOCK_REPLY"
_REPLIES = (PacketType.REPLY, PacketType.REPLY_KEEP)
# Under the `client` baseline each client has a copy of the registers, for its own requests alone.
_SLOTS_OF_A_CLIENT = 4096
Absent = frozenset[str]  # the servers that events have taken out of the rack


def module_for(rack: Rack) -> Module | None:
    """The rack's program as LLVM text, or None for a baseline that has no program.

    Raises InputError if a user's policy does not compile.
    """
    if rack.policy == "client":
        # Each client does what the paper's switch does, with what it alone has heard.
        table = replace(rack.req_table, slots=_SLOTS_OF_A_CLIENT)
        rack = replace(rack, policy="power-of-k", tracking="queue-length", req_table=table)
    if rack.policy in BASELINES:
        return None
    own = rack.policy_file or rack.custom_select
    users_text = own.read_bytes() if own and own.is_file() else None
    return _module(_plain(rack), tuple(_absences(rack)), users_text)


def function_table(rack: Rack, module: Module, absent: Absent = frozenset()) -> Table:
    """The address to call for each service and type of packet, while `absent` are out."""
    version = _absences(rack).index(absent)
    table = np.zeros((len(rack.services), max(PacketType) + 1), np.int64)
    for row, service in zip(table, rack.services, strict=True):
        names = [kind.name for kind in PacketType]
        if service.is_stock:
            names = [_STOCK_REPLY if kind in _REPLIES else _STOCK_REQUEST for kind in PacketType]
        row[list(PacketType)] = addresses(module.text, tuple(_name(n, version) for n in names))
    return table


def uses_reports(module: Module) -> bool:
    """Whether a heartbeat changes anything in the switch. If not, the model need send none."""
    return _name(PacketType.REPORT.name, 0) in module.stores


def idle_weights(rack: Rack) -> dict[tuple[int, int], int]:
    """What each (group, server number) adds to a counting tree when it is idle."""
    plain = _plain(rack)
    weights = tree_weights(plain, _membership(plain, unchecked_plan(plain), frozenset()))
    return {
        (group, address - frames.SERVERS): weight
        for (group, _), (address, weight) in weights.items()
    }


def _name(kind: str, version: int) -> str:
    return f"{kind}_{version}"


def _absences(rack: Rack) -> list[Absent]:
    """Every set of servers that is out at some time, beginning with the empty one."""
    found: list[Absent] = [frozenset()]
    for change in rack.changes():
        found.append(found[-1] - {change.server} if change.member else found[-1] | {change.server})
    return list(dict.fromkeys(found))


def _plain(rack: Rack) -> Rack:
    """With the addresses and ports of `frames`, and none of what the program ignores."""
    servers = (
        replace(
            each, address=_ip(frames.SERVERS + number), port=str(frames.SERVER_PORT), l4_port=None
        )
        for number, each in enumerate(rack.servers, 1)
    )
    clients = (
        replace(each, address=_ip(frames.CLIENT + number), port=str(frames.CLIENT_PORT))
        for number, each in enumerate(rack.clients)
    )
    services = (_plain_service(each, number) for number, each in enumerate(rack.services))
    return replace(
        rack,
        servers=tuple(servers),
        clients=tuple(clients),
        services=tuple(services),
        uplink=None,
        one_armed=False,
        on_host=False,
        switch=Switch(bridging=False),
        traffic=_mix(rack) if rack.policy == "least-outstanding" else (),
        events=(),
    )


def _plain_service(service: Service, number: int) -> Service:
    """Whatever it speaks, a stock service is scheduled as plain datagrams with an ID are."""
    if service.is_stock:
        service = replace(service, speaks="udp", request_id=frames.STOCK_ID)
    address, l4_port = _ip(frames.ANYCAST), DEFAULT_L4_PORT + number
    return replace(service, address=address, l4_port=l4_port, protocol="udp")


def _mix(rack: Rack) -> tuple[Traffic, ...]:
    """What a counting tree's weights go by in the traffic. It is the same at every load."""
    total = sum(each.load for each in rack.traffic)
    return tuple(
        Traffic(
            each.name,
            Workload("mean", (each.workload.mean_us,)),
            float(f"{each.load / total:.9g}"),
            each.service,
            each.locality,
        )
        for each in rack.traffic
    )


def _ip(address: int) -> str:
    return str(IPv4Address(address))


@lru_cache(maxsize=256)
def _module(rack: Rack, absences: tuple[Absent, ...], users_text: bytes | None) -> Module:
    """`users_text` is here only so that an edit of the user's policy misses the cache."""
    plan = with_needs(rack, unchecked_plan(rack))
    program = _lowered(rack, plan)
    entries = []
    for version, absent in enumerate(absences):
        tables = _tables(rack, plan, program, absent)
        entries += [
            replace(entry, name=_name(entry.name, version), tables=tables)
            for entry in _entries(rack, program)
        ]
    seed = frames.place(frames.RUN, "switch_seed")
    counters = [PROGRAM_PREFIX + name for name in plan.needs.counter_names]
    return specialise(program, {}, entries, len(frames.RECORDS), seed, counters)


def _entries(rack: Rack, program: ir.Program) -> Iterator[Entry]:
    if rack.own_services:
        for kind in PacketType:
            yield frames.racksched_entry(kind.name, rack, program, kind)
    if rack.stock_services:
        yield frames.stock_entry(_STOCK_REQUEST, program, is_reply=False)
        yield frames.stock_entry(_STOCK_REPLY, program, is_reply=True)


def _lowered(rack: Rack, plan: Plan) -> ir.Program:
    files = dict(render(rack, plan, "v1model").files)
    if not plan.keeps_flows:
        files["req_table.p4"] = _ideal_req_table(rack, plan)
    try:
        return lower(files, ENTRY_FILE)
    except P4Error as error:
        raise InputError(f"{error}; the simulator needs a program that it can compile") from None


def _ideal_req_table(rack: Rack, plan: Plan) -> str:
    choice = "(server_t) meta.choice[SERVER_BITS]"
    if plan.levels:
        choice = f"meta.load_op == LOAD_SAMPLE ? meta.picked : {choice}"
    ids = enumerate(server_ids(rack, plan.capacity), 1)
    entries = " ".join(f"{number}: follow({server});" for number, server in ids)
    return _IDEAL_REQ_TABLE.replace("CHOICE", choice).replace("ENTRIES", entries)


def _membership(rack: Rack, plan: Plan, absent: Absent) -> Membership:
    membership = Membership.of(rack, plan.capacity, software_ports(rack).numbers)
    for member in list(membership.members.values()):
        if member.name in absent:
            membership.set_state(member.id, State.DRAINING)
    return membership


def _tables(
    rack: Rack, plan: Plan, program: ir.Program, absent: Absent
) -> Mapping[str, Mapping[Key, Row]]:
    """The controller's entries, with each action named by its number in its table."""
    membership = _membership(rack, plan, absent)
    entries = tables_for(rack, plan, "v1model", membership, software_ports(rack), {})
    tables = {}
    for table in program.tables:
        actions = [action.name.rpartition(".")[2] for action in table.actions]
        own = entries.get(table.name.partition(".")[2], {})
        tables[table.name] = {
            key: (actions.index(action), *arguments) for key, (action, arguments) in own.items()
        }
    return tables
