"""Turns the rack's generated P4 into functions that the model calls, one for each type of packet.

All of the program runs but its ReqTable, since the model's requests remember their own servers.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import lru_cache
from ipaddress import IPv4Address
from typing import Any

from racksched.codegen.generate import ENTRY_FILE, render
from racksched.codegen.plan import unchecked_plan
from racksched.compiler import ir
from racksched.compiler import operations as ops
from racksched.compiler.back.llvm import Entry, Module, specialise
from racksched.compiler.back.llvm_code import Place
from racksched.compiler.lower import lower
from racksched.compiler.source import P4Error
from racksched.compiler.state import Key, Row
from racksched.errors import InputError
from racksched.model.rack import BASELINES, DEFAULT_L4_PORT, Rack, Switch
from racksched.protocol import wire
from racksched.protocol.wire import PacketType
from racksched.simulator import state
from racksched.tables.entries import initial_tables

# The low half of a server's address is its number.
_SERVERS, _CLIENT, _ANYCAST = 0x0A01_0000, 0x0A02_0001, 0x0A00_0001
_CLIENT_PORT, _SERVER_PORT = 1, 2
_CLIENT_L4_PORT = 50_000
_JOB, _FLOW, _RUN = range(3)
_RECORDS = (state.JOB, state.FLOW, state.RUN)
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


def module_for(rack: Rack) -> Module | None:
    """None for a baseline that has no program."""
    if rack.policy == "client":
        # Each client does what the paper's switch does, with what it alone has heard.
        rack = replace(rack, policy="power-of-k", tracking="queue-length")
    if rack.policy in BASELINES:
        return None
    own = rack.policy_file or rack.custom_select
    return _module(_plain(rack), own.read_bytes() if own and own.is_file() else None)


def _plain(rack: Rack) -> Rack:
    """With addresses and ports that are easy to look up, and none of what the program ignores."""
    servers = (
        replace(each, address=str(IPv4Address(_SERVERS + number)), port=str(_SERVER_PORT))
        for number, each in enumerate(rack.servers, 1)
    )
    clients = (
        replace(each, address=str(IPv4Address(_CLIENT + number)), port=str(_CLIENT_PORT))
        for number, each in enumerate(rack.clients)
    )
    anycast = str(IPv4Address(_ANYCAST))
    services = (
        replace(each, address=anycast, l4_port=DEFAULT_L4_PORT + number, protocol="udp")
        for number, each in enumerate(rack.services)
    )
    return replace(
        rack,
        servers=tuple(servers),
        clients=tuple(clients),
        services=tuple(services),
        uplink=None,
        one_armed=False,
        switch=Switch(bridging=False),
        traffic=(),
    )


@lru_cache(maxsize=256)
def _module(rack: Rack, users_text: bytes | None) -> Module:
    plan = unchecked_plan(rack)
    choice = "(server_t) meta.choice[SERVER_BITS]"
    if plan.levels:
        choice = f"meta.load_op == LOAD_SAMPLE ? meta.picked : {choice}"
    files = dict(render(rack, plan, "v1model").files)
    files["req_table.p4"] = _IDEAL_REQ_TABLE.replace("CHOICE", choice)
    try:
        program = lower(files, ENTRY_FILE)
    except P4Error as error:
        raise InputError(f"{error}; the simulator needs a program that it can compile") from None
    tables = dict(_rows(program, initial_tables(rack, plan)))
    entries = [_entry(rack, program, kind) for kind in PacketType]
    return specialise(program, tables, entries, len(_RECORDS), _place(_RUN, "switch_seed"))


def _rows(
    program: ir.Program, entries: Mapping[str, Mapping[Key, tuple[str, tuple[int, ...]]]]
) -> Iterator[tuple[str, dict[Key, Row]]]:
    for table in program.tables:
        actions = [action.name.rpartition(".")[2] for action in table.actions]
        own = entries.get(table.name.partition(".")[2], {})
        yield table.name, {k: (actions.index(name), *given) for k, (name, given) in own.items()}


def _place(record: int, name: str) -> Place:
    fields: Any = _RECORDS[record].fields
    kind, offset = fields[name]
    return Place(record, offset, 8 * kind.itemsize)


def _entry(rack: Rack, program: ir.Program, kind: PacketType) -> Entry:
    inputs: dict[ir.Var, Place] = {}

    def read(record: int, name: str, width: int) -> ir.Var:
        inputs[variable := ir.Var(name, width)] = _place(record, name)
        return variable

    from_server, report = kind >= PacketType.REPLY, kind == PacketType.REPORT
    station = read(_JOB, "station", 16)
    # What is left out has its default, and is folded away.
    header: dict[str, ir.Expr | int] = {"type": kind}
    if rack.queues[1:]:
        header["queue"] = read(_JOB, "queue", 8)
    about = _JOB if report else _FLOW
    if rack.services[1:]:
        header["service"] = read(about, "service", 8)
    if rack.localities:
        header["locality"] = read(about, "locality", 8)
    if not report:
        header |= {
            "client_id": read(_FLOW, "client_id", 16) if rack.clients[1:] else rack.clients[0].id,
            "request_id": read(_JOB, "request_id", 32),
            "hand_backs": read(_JOB, "hand_backs", 8) if from_server and rack.hand_backs else 0,
            "packet_count": 1 if from_server else read(_FLOW, "packets", 16),
            "step_index": 0 if kind == PacketType.FIRST else read(_JOB, "step", 8),
            "step_count": read(_FLOW, "steps", 8),
        }
    if from_server:
        header["load"] = read(_JOB, "load", 16)
    if from_server and kind != PacketType.HAND_BACK:
        flags = ops.binary("&", read(_JOB, "flags", 8), wire.FLAG_IDLE | wire.FLAG_COUNTED)
        header["flags"] = flags
    if kind in (PacketType.REPLY, PacketType.REPLY_KEEP):
        header["status"] = read(_JOB, "status", 8)
    held = station if kind in (PacketType.LATER, PacketType.RETRY) else 0
    frame = _frame(kind, header, station, held)
    emitted = {field.name: field for _, each in program.emitted for field in each.fields}
    outputs: list[tuple[Place, ir.Expr]] = []
    if kind == PacketType.FIRST:
        outputs.append((_place(_JOB, "stamp"), emitted["hdr_racksched_client_port"]))
    if not from_server or kind == PacketType.HAND_BACK:
        to = emitted["hdr_ipv4_dst"]
        for_a_server = ops.binary("==", ops.bits(to, 16, 16), _SERVERS >> 16)
        sent = ops.all_of([program.sends, for_a_server])
        outputs += [
            (_place(_JOB, "station"), ops.choose(sent, ops.bits(to, 0, 16), ir.Const(0, 16)))
        ]
    port = ir.Const(_SERVER_PORT if from_server else _CLIENT_PORT, 9)
    return Entry(kind.name, port, frame, inputs, outputs)


def _frame(
    kind: PacketType, header: Mapping[str, ir.Expr | int], station: ir.Var, held: ir.Expr | int
) -> ir.Expr:
    def sized(value: ir.Expr | int, width: int) -> ir.Expr:
        return ops.const(value, width) if isinstance(value, int) else ops.resize(value, width)

    service = ops.binary("+", sized(header.get("service", 0), 16), DEFAULT_L4_PORT)
    server = ops.concatenate([ir.Const(_SERVERS >> 16, 16), station])
    source: ir.Expr | int = server if kind >= PacketType.REPLY else _CLIENT
    replying = kind in (PacketType.REPLY, PacketType.REPLY_KEEP)
    ports = [service if kind >= PacketType.REPLY else _CLIENT_L4_PORT]
    ports += [_CLIENT_L4_PORT if replying else service]
    length = 8 + wire.HEADER_SIZE
    fields: list[tuple[ir.Expr | int, int]] = [
        (int(Switch.mac.replace(":", ""), 16), 48),
        (0x0200_0000_0002, 48),
        (0x0800, 16),
        *((0x4500, 16), (20 + length, 16), (held, 16), (0, 16), (0x4011, 16), (0, 16)),
        *((source, 32), (_CLIENT if replying else _ANYCAST, 32)),
        *((ports[0], 16), (ports[1], 16), (length, 16), (0, 16)),
        *((header.get(each.name, each.default), each.bits) for each in wire.FIELDS),
    ]
    return ops.concatenate([sized(value, width) for value, width in fields])
