"""Turns the rack's generated P4 into machine code that the model calls for each packet.

The program is specialised to the controller's own table entries: once for each set of members that
the rack's events lead to. All of it runs but its ReqTable, since the model's requests remember
their own servers.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from ipaddress import IPv4Address

import numpy as np

from racksched.codegen.generate import ENTRY_FILE, render
from racksched.codegen.plan import Plan, unchecked_plan
from racksched.compiler import ir
from racksched.compiler.back.llvm import Module, specialise
from racksched.compiler.lower import lower
from racksched.compiler.source import P4Error
from racksched.compiler.state import Key, Row
from racksched.errors import InputError
from racksched.model.rack import BASELINES, DEFAULT_L4_PORT, Rack, Switch
from racksched.protocol.wire import PacketType
from racksched.simulator import frames
from racksched.simulator.machine_code import addresses
from racksched.simulator.state import Table
from racksched.tables.entries import tables_for
from racksched.tables.membership import Membership, State
from racksched.tables.ports import software_ports
from racksched.tables.weights import tree_weights

_IDEAL_REQ_TABLE = """
control ReqTable(inout headers_t hdr, inout metadata_t meta) {
    apply {
        if (meta.route == ROUTE_SERVER && meta.table_op != TABLE_NONE) {
            // The model says here which server has the request, if any has.
            meta.server = hdr.ipv4.identification;
            if (meta.server == NO_SERVER) {
                meta.server = CHOICE;
            }
        }
    }
}
"""
Absent = frozenset[str]  # the servers that events have taken out of the rack


def module_for(rack: Rack) -> Module | None:
    """The rack's program as LLVM text, or None for a baseline that has no program.

    Raises InputError if a user's policy does not compile.
    """
    if rack.policy == "client":
        # Each client does what the paper's switch does, with what it alone has heard.
        rack = replace(rack, policy="power-of-k", tracking="queue-length")
    if rack.policy in BASELINES:
        return None
    own = rack.policy_file or rack.custom_select
    users_text = own.read_bytes() if own and own.is_file() else None
    return _module(_plain(rack), tuple(_absences(rack)), users_text)


def function_table(rack: Rack, module: Module, absent: Absent = frozenset()) -> Table:
    """The address to call for each service and type of packet, while `absent` are out."""
    version = _absences(rack).index(absent)
    found = addresses(module.text, tuple(_name(kind, version) for kind in PacketType))
    table = np.zeros((len(rack.services), max(PacketType) + 1), np.int64)
    table[:, list(PacketType)] = found
    return table


def uses_reports(module: Module) -> bool:
    """Whether a heartbeat changes anything in the switch. If not, the model need send none."""
    return _name(PacketType.REPORT, 0) in module.stores


def offered_workers(rack: Rack) -> dict[tuple[int, int], int]:
    """What each (group, server number) adds to a counting tree when it is idle."""
    plain = _plain(rack)
    weights = tree_weights(plain, _membership(plain, len(rack.servers), frozenset()))
    return {leaf: workers for leaf, (_, workers) in weights.items()}


def _name(kind: PacketType, version: int) -> str:
    return f"{kind.name}_{version}"


def _absences(rack: Rack) -> list[Absent]:
    """Every set of servers that is out at some time, beginning with the empty one."""
    found: list[Absent] = [frozenset()]
    for change in rack.changes():
        found.append(found[-1] - {change.server} if change.member else found[-1] | {change.server})
    return list(dict.fromkeys(found))


def _plain(rack: Rack) -> Rack:
    """With the addresses and ports of `frames`, and none of what the program ignores."""
    servers = (
        replace(each, address=_ip(frames.SERVERS + number), port=str(frames.SERVER_PORT))
        for number, each in enumerate(rack.servers, 1)
    )
    clients = (
        replace(each, address=_ip(frames.CLIENT + number), port=str(frames.CLIENT_PORT))
        for number, each in enumerate(rack.clients)
    )
    services = (
        replace(each, address=_ip(frames.ANYCAST), l4_port=DEFAULT_L4_PORT + number, protocol="udp")
        for number, each in enumerate(rack.services)
    )
    return replace(
        rack,
        servers=tuple(servers),
        clients=tuple(clients),
        services=tuple(services),
        uplink=None,
        one_armed=False,
        on_host=False,
        switch=Switch(bridging=False),
        traffic=(),
        events=(),
    )


def _ip(address: int) -> str:
    return str(IPv4Address(address))


@lru_cache(maxsize=256)
def _module(rack: Rack, absences: tuple[Absent, ...], users_text: bytes | None) -> Module:
    """`users_text` is here only so that an edit of the user's policy misses the cache."""
    plan = unchecked_plan(rack)
    program = _lowered(rack, plan)
    entries = []
    for version, absent in enumerate(absences):
        tables = _tables(rack, plan, program, absent)
        for kind in PacketType:
            entry = frames.racksched_entry(_name(kind, version), rack, program, kind)
            entries.append(replace(entry, tables=tables))
    seed = frames.place(frames.RUN, "switch_seed")
    return specialise(program, {}, entries, len(frames.RECORDS), seed)


def _lowered(rack: Rack, plan: Plan) -> ir.Program:
    choice = "(server_t) meta.choice[SERVER_BITS]"
    if plan.levels:
        choice = f"meta.load_op == LOAD_SAMPLE ? meta.picked : {choice}"
    files = dict(render(rack, plan, "v1model").files)
    files["req_table.p4"] = _IDEAL_REQ_TABLE.replace("CHOICE", choice)
    try:
        return lower(files, ENTRY_FILE)
    except P4Error as error:
        raise InputError(f"{error}; the simulator needs a program that it can compile") from None


def _membership(rack: Rack, capacity: int, absent: Absent) -> Membership:
    membership = Membership.of(rack, capacity, software_ports(rack).numbers)
    for number, server in enumerate(rack.servers, 1):
        if server.name in absent:
            membership.set_state(number, State.DRAINING)
    return membership


def _tables(
    rack: Rack, plan: Plan, program: ir.Program, absent: Absent
) -> Mapping[str, Mapping[Key, Row]]:
    """The controller's entries, with each action named by its number in its table."""
    membership = _membership(rack, plan.capacity, absent)
    entries = tables_for(rack, plan, "v1model", membership, software_ports(rack), {})
    tables = {}
    for table in program.tables:
        actions = [action.name.rpartition(".")[2] for action in table.actions]
        own = entries.get(table.name.partition(".")[2], {})
        tables[table.name] = {
            key: (actions.index(action), *arguments) for key, (action, arguments) in own.items()
        }
    return tables
