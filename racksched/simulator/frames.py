"""The packets that the model puts through the P4 program, as expressions over its own records.

There is one entry point for each type of packet. Its frame is built from constants and from fields
of the job, so the compiler can fold away the parser and every branch that this type never takes.
"""

from collections.abc import Mapping
from typing import Any

from racksched.compiler import ir
from racksched.compiler import operations as ops
from racksched.compiler.back.llvm import Entry
from racksched.compiler.back.llvm_code import Place
from racksched.model.rack import DEFAULT_L4_PORT, Rack, Switch
from racksched.model.stock import RequestId
from racksched.protocol import wire
from racksched.protocol.wire import PacketType
from racksched.simulator import state

# The addresses and ports of the simulated rack. The low half of a server's address is its number.
SERVERS, CLIENT, ANYCAST = 0x0A01_0000, 0x0A02_0001, 0x0A00_0001
CLIENT_PORT, SERVER_PORT = 1, 2
STOCK_ID = RequestId(offset=0, bytes=4)
_CLIENT_L4_PORT = 50_000
_HOST_MAC = 0x0200_0000_0002
_IPV4, _UDP, _TTL = 0x0800, 17, 64
_EXPONENT_BIAS = 1023  # of a 64-bit float
_SIZE_FRACTION_BITS = 16
_VERSION_AND_LENGTH = 0x45
_IP_BYTES, _UDP_BYTES, _PORT_BITS = 20, 8, 9

# The records that each function is given pointers to.
JOB, TRAFFIC, RUN = range(3)
RECORDS = (state.JOB, state.TRAFFIC, state.RUN)

Value = ir.Expr | int
Fields = list[tuple[Value, int]]  # each with its width


def place(record: int, name: str) -> Place:
    """Where a function finds one field of one of `RECORDS`."""
    fields: Any = RECORDS[record].fields
    kind, offset = fields[name]
    return Place(record, offset, 8 * kind.itemsize)


class _Inputs(dict[ir.Var, Place]):
    """The fields that one function reads."""

    def read(self, record: int, name: str, width: int) -> ir.Var:
        variable = ir.Var(name, width)
        self[variable] = place(record, name)
        return variable

    def read_real(self, record: int, name: str, fraction_bits: int = 0) -> ir.Expr:
        """A float that is not negative, times 2 ** `fraction_bits` and rounded down.

        The IR has only whole numbers, so this takes the float's bits apart.
        """
        raw = self.read(record, name, 64)
        mantissa, exponent = ops.bits(raw, 0, 52), ops.bits(raw, 52, 11)
        from_top = ops.concatenate([ops.TRUE, mantissa, ir.Const(0, 11)])
        places = ops.binary("-", ops.const(_EXPONENT_BIAS + 63 - fraction_bits, 11), exponent)
        return ops.shift(">>", from_top, places)


def racksched_entry(name: str, rack: Rack, program: ir.Program, kind: PacketType) -> Entry:
    """The function for one type of RackSched's own packets."""
    inputs = _Inputs()
    server = inputs.read(JOB, "server", 16)
    header = _header(inputs, rack, kind)
    l4_port = ops.binary("+", _sized(header.get("service", 0), 16), DEFAULT_L4_PORT)
    from_server = kind >= PacketType.REPLY
    is_reply = kind in (PacketType.REPLY, PacketType.REPLY_KEEP)
    payload = [(header.get(each.name, each.default), each.bits) for each in wire.FIELDS]
    if kind == PacketType.FIRST:
        payload.append((_stated_ns(inputs), 64))
    frame = _udp_frame(
        source=(_address_of(server), l4_port) if from_server else (CLIENT, _CLIENT_L4_PORT),
        destination=(CLIENT, _CLIENT_L4_PORT) if is_reply else (ANYCAST, l4_port),
        payload=payload,
        # The ideal ReqTable of `program` reads the request's server from here.
        identification=server if kind in (PacketType.LATER, PacketType.RETRY) else 0,
    )
    outputs = []
    if kind == PacketType.FIRST:
        outputs.append((place(JOB, "stamp"), _emitted(program, "hdr_racksched_client_port")))
    if not from_server or kind == PacketType.HAND_BACK:
        outputs.append((place(JOB, "server"), _server_reached(program)))
    port = ir.Const(SERVER_PORT if from_server else CLIENT_PORT, _PORT_BITS)
    return Entry(name, port, frame, inputs, outputs, clock_us=inputs.read_real(RUN, "now"))


def _stated_ns(inputs: _Inputs) -> ir.Expr:
    """A synthetic request's payload. If it is cut into several packets, the first says nothing."""
    size = inputs.read_real(JOB, "size", _SIZE_FRACTION_BITS)
    size_ns = ops.shift(">>", ops.binary("*", size, 1000), ir.Const(_SIZE_FRACTION_BITS, 8))
    is_whole = ops.binary("==", inputs.read(TRAFFIC, "packets", 16), 1)
    return ops.choose(is_whole, size_ns, ir.Const(0, 64))


def stock_entry(name: str, program: ir.Program, is_reply: bool) -> Entry:
    """The function for a stock service's requests, or for its replies.

    Each is a datagram that holds only its ID, where `STOCK_ID` says.
    """
    inputs = _Inputs()
    l4_port = ops.binary("+", inputs.read(JOB, "service", 16), DEFAULT_L4_PORT)
    payload: Fields = [(inputs.read(JOB, "request_id", 32), 8 * STOCK_ID.bytes)]
    client, now = (CLIENT, _CLIENT_L4_PORT), inputs.read_real(RUN, "now")
    if is_reply:
        server = _address_of(inputs.read(JOB, "server", 16)), l4_port
        frame = _udp_frame(server, client, payload)
        return Entry(name, ir.Const(SERVER_PORT, _PORT_BITS), frame, inputs, clock_us=now)
    frame = _udp_frame(client, (ANYCAST, l4_port), payload)
    outputs = [(place(JOB, "server"), _server_reached(program))]
    return Entry(name, ir.Const(CLIENT_PORT, _PORT_BITS), frame, inputs, outputs, clock_us=now)


def _header(inputs: _Inputs, rack: Rack, kind: PacketType) -> Mapping[str, Value]:
    """The RackSched header's fields. One that is left out has its default, and is folded away."""
    read, from_server = inputs.read, kind >= PacketType.REPLY
    header: dict[str, Value] = {"type": kind}
    if len(rack.queues) > 1:
        header["queue"] = read(JOB, "queue", 8)
    if len(rack.services) > 1:
        header["service"] = read(JOB, "service", 8)
    if rack.localities:
        header["locality"] = read(JOB if kind == PacketType.REPORT else TRAFFIC, "locality", 8)
    if kind != PacketType.REPORT:
        several_clients = len(rack.clients) > 1
        header |= {
            "client_id": read(TRAFFIC, "client_id", 16) if several_clients else rack.clients[0].id,
            "request_id": read(JOB, "request_id", 32),
            "hand_backs": read(JOB, "hand_backs", 8) if from_server and rack.hand_backs else 0,
            "packet_count": 1 if from_server else read(TRAFFIC, "packets", 16),
            "step_index": 0 if kind == PacketType.FIRST else read(JOB, "step", 8),
            "step_count": read(TRAFFIC, "steps", 8),
        }
    if from_server:
        header["load"] = read(JOB, "load", 16)
    if from_server and kind != PacketType.HAND_BACK:
        header["flags"] = ops.binary("&", read(JOB, "flags", 8), wire.FLAG_IDLE | wire.FLAG_COUNTED)
    if kind in (PacketType.REPLY, PacketType.REPLY_KEEP):
        header["status"] = read(JOB, "status", 8)
    return header


def _udp_frame(
    source: tuple[Value, Value],
    destination: tuple[Value, Value],
    payload: Fields,
    identification: Value = 0,
) -> ir.Expr:
    """Each end is an address and a port. Both checksums are 0, since the program checks neither."""
    udp_length = _UDP_BYTES + sum(width for _, width in payload) // 8
    ethernet: Fields = [(int(Switch.mac.replace(":", ""), 16), 48), (_HOST_MAC, 48), (_IPV4, 16)]
    ipv4: Fields = [
        (_VERSION_AND_LENGTH, 8),
        (0, 8),  # class of service
        (_IP_BYTES + udp_length, 16),
        (identification, 16),
        (0, 16),  # not a fragment
        (_TTL, 8),
        (_UDP, 8),
        (0, 16),
        (source[0], 32),
        (destination[0], 32),
    ]
    udp: Fields = [(source[1], 16), (destination[1], 16), (udp_length, 16), (0, 16)]
    return ops.concatenate([_sized(*field) for field in (*ethernet, *ipv4, *udp, *payload)])


def _sized(value: Value, width: int) -> ir.Expr:
    return ops.const(value, width) if isinstance(value, int) else ops.resize(value, width)


def _address_of(server: ir.Expr) -> ir.Expr:
    return ops.concatenate([ir.Const(SERVERS >> 16, 16), server])


def _emitted(program: ir.Program, name: str) -> ir.Expr:
    fields = (field for _, header in program.emitted for field in header.fields)
    return next(field for field in fields if field.name == name)


def _server_reached(program: ir.Program) -> ir.Expr:
    """The number of the server that the packet leaves for, or 0."""
    address = _emitted(program, "hdr_ipv4_dst")
    for_a_server = ops.binary("==", ops.bits(address, 16, 16), SERVERS >> 16)
    sent = ops.all_of([program.sends, for_a_server])
    return ops.choose(sent, ops.bits(address, 0, 16), ir.Const(0, 16))
