"""The service against the P4Runtime specification, over a socket."""

import json
import queue

import grpc
import pytest
from google.protobuf.text_format import Parse

from racksched.base.p4runtime import code_pb2 as codes
from racksched.base.p4runtime import open_stub, p4runtime_pb2, status_pb2
from racksched.compiler.back.python import PythonProgram
from racksched.compiler.lower import lower
from racksched.switches.builtin import BuiltinDatapath
from racksched.switches.p4info import derive_p4info
from racksched.switches.service import serve
from tests.compiler.programs import text

CPU = 0
FILES = {
    "main.p4": text(
        "open.apply(); fixed.apply(); seen.count(1); cells.write(2, hdr.h.a);",
        """counter(2, CounterType.packets) seen; register<bit<8>>(4) cells;
        action put(bit<8> v) { hdr.h.b = v; }
        table open { key = { hdr.h.a: exact; } actions = { put; } size = 1; }
        table fixed { key = { hdr.h.a: ternary; } actions = { put; NoAction; }
            const entries = { 0x80 &&& 0xf0: put(1); } const default_action = NoAction(); }""",
    )
}
P4INFO = derive_p4info(PythonProgram(lower(FILES, "main.p4")).state)
IDS = {
    each.preamble.alias: each.preamble.id
    for kind in (P4INFO.tables, P4INFO.actions, P4INFO.counters, P4INFO.registers)
    for each in kind
}
KEY = 'match { field_id: 1 exact { value: "\\001" } }'
PUT = f'action {{ action {{ action_id: {IDS["put"]} params {{ param_id: 1 value: "\\007" }} }} }}'
NOTHING = f"action {{ action {{ action_id: {IDS['NoAction']} }} }}"


def entry(table, *parts):
    return f"table_entry {{ table_id: {IDS[table]} {' '.join(parts)} }}"


def counter(*parts):
    return f"counter_entry {{ counter_id: {IDS['seen']} {' '.join(parts)} }}"


def register(*parts):
    return f"register_entry {{ register_id: {IDS['cells']} {' '.join(parts)} }}"


def code_of(call):
    """Of the call, or of the first part of its batch."""
    try:
        call()
    except grpc.RpcError as error:
        details = dict(error.trailing_metadata()).get("grpc-status-details-bin")
        if details is None:
            return error.code().value[0]
        first = status_pb2.Status.FromString(details).details[0]
        return p4runtime_pb2.Error.FromString(first.value).canonical_code
    return codes.OK


class Peer:
    def __init__(self, stub, election, role=""):
        self.stub, self.outbox = stub, queue.SimpleQueue()
        self.stream = stub.StreamChannel(iter(self.outbox.get, None), timeout=120)
        self.bid(election, role)

    def send(self, message):
        self.outbox.put(Parse(message, p4runtime_pb2.StreamMessageRequest()))

    def bid(self, election, role=""):
        self.signature = f"election_id {{ low: {election} }}" if election else ""
        self.send(f"arbitration {{ {self.signature} {role} }}")

    def standing(self):
        return next(self.stream).arbitration.status.code

    def configure(self, action, files=FILES):
        request = p4runtime_pb2.SetForwardingPipelineConfigRequest()
        Parse(f"{self.signature} action: {action}", request)
        if files:
            request.config.p4info.CopyFrom(P4INFO)
            request.config.p4_device_config = json.dumps(
                {"entry": "main.p4", "files": files}
            ).encode()
        return code_of(lambda: self.stub.SetForwardingPipelineConfig(request))

    def is_configured(self):
        request = p4runtime_pb2.GetForwardingPipelineConfigRequest()
        return self.stub.GetForwardingPipelineConfig(request).HasField("config")

    def write(self, kind, entity, more=""):
        update = f"{self.signature} {more} updates {{ type: {kind} entity {{ {entity} }} }}"
        return code_of(lambda: self.stub.Write(Parse(update, p4runtime_pb2.WriteRequest())))

    def read(self, entity):
        request = Parse(f"entities {{ {entity} }}", p4runtime_pb2.ReadRequest())
        return [each for answer in self.stub.Read(request) for each in answer.entities]

    def through(self, frame):
        self.outbox.put(p4runtime_pb2.StreamMessageRequest(packet={"payload": frame}))
        return next(self.stream)


@pytest.fixture
def connect(tmp_path_factory):
    address, peers = f"unix:{tmp_path_factory.mktemp('x')}/p4", []
    with serve(BuiltinDatapath({}, CPU, 1), address), grpc.insecure_channel(address) as channel:
        yield lambda *bid: peers.append(Peer(open_stub(channel), *bid)) or peers[-1]
        for peer in peers:
            peer.outbox.put(None)


@pytest.fixture
def primary(connect):
    peer = connect(9)
    assert (peer.standing(), peer.configure("VERIFY_AND_COMMIT")) == (codes.OK, codes.OK)
    return peer


def test_an_alias_is_the_shortest_unique_ending():
    assert set(IDS) == {"open", "fixed", "put", "NoAction", "seen", "cells"}


def test_a_vacancy_is_announced_and_goes_only_to_a_bid_as_high(connect, primary):
    backup, watcher = connect(5), connect(None)
    assert [backup.standing(), watcher.standing()] == [codes.ALREADY_EXISTS] * 2
    assert backup.write("INSERT", entry("open", KEY, PUT)) == codes.PERMISSION_DENIED
    error = backup.through(b"\1\2").error
    assert error.canonical_code == codes.PERMISSION_DENIED
    assert error.packet_out.packet_out.payload == b"\1\2"
    primary.outbox.put(None)
    assert backup.standing() == codes.NOT_FOUND
    backup.bid(8)
    assert backup.standing() == codes.NOT_FOUND
    backup.bid(9)
    assert (backup.standing(), backup.write("INSERT", entry("open", KEY, PUT))) == (0, 0)


def test_a_taken_election_id_or_a_role_ends_the_stream(connect, primary):
    assert code_of(connect(9).standing) == codes.INVALID_ARGUMENT
    assert code_of(connect(3, 'role { name: "mine" }').standing) == codes.UNIMPLEMENTED


def test_a_config_can_be_verified_saved_and_committed(connect):
    peer = connect(1)
    assert (peer.standing(), peer.configure("VERIFY"), peer.is_configured()) == (0, 0, False)
    assert peer.configure("VERIFY", {"main.p4": "nonsense"}) == codes.INVALID_ARGUMENT
    assert peer.configure("VERIFY", {"main.p4": text()}) == codes.INVALID_ARGUMENT
    assert peer.write("INSERT", entry("open", KEY, PUT)) == codes.FAILED_PRECONDITION
    assert peer.configure("COMMIT", None) == codes.NOT_FOUND
    assert peer.configure("RECONCILE_AND_COMMIT") == codes.UNIMPLEMENTED
    assert (peer.configure("VERIFY_AND_SAVE"), peer.write("INSERT", entry("open", KEY, PUT))) == (
        0,
        0,
    )
    assert (peer.configure("COMMIT", None), peer.is_configured()) == (0, True)
    assert peer.through(b"\1\2").packet.payload == b"\1\7"


DEFAULT = "is_default_action: true"
REFUSALS = [
    ("UNSPECIFIED", entry("open", KEY, PUT), codes.INVALID_ARGUMENT),
    ("MODIFY", entry("open", KEY, PUT), codes.NOT_FOUND),
    ("INSERT", entry("open", KEY), codes.INVALID_ARGUMENT),
    ("INSERT", entry("open", KEY, KEY, PUT), codes.INVALID_ARGUMENT),
    ("INSERT", entry("open", KEY.replace("exact", "lpm"), PUT), codes.INVALID_ARGUMENT),
    ("INSERT", entry("open", KEY.replace("001", "001\\001"), PUT), codes.OUT_OF_RANGE),
    ("INSERT", entry("open", KEY, PUT, "priority: 1"), codes.INVALID_ARGUMENT),
    ("INSERT", entry("open", KEY, PUT, "idle_timeout_ns: 1"), codes.INVALID_ARGUMENT),
    ("INSERT", entry("open", KEY, NOTHING), codes.PERMISSION_DENIED),
    ("INSERT", entry("open", DEFAULT, PUT), codes.INVALID_ARGUMENT),
    ("INSERT", entry("fixed", KEY, PUT), codes.PERMISSION_DENIED),
    ("MODIFY", entry("fixed", DEFAULT, PUT), codes.PERMISSION_DENIED),
    ("INSERT", counter(), codes.INVALID_ARGUMENT),
    ("MODIFY", counter("index { index: -1 }"), codes.INVALID_ARGUMENT),
    ("MODIFY", register('index { index: 4 } data { bitstring: "a" }'), codes.OUT_OF_RANGE),
    ("MODIFY", "meter_entry { }", codes.UNIMPLEMENTED),
]


def test_each_bad_write_gets_its_code(primary):
    assert [primary.write(kind, entity) for kind, entity, _ in REFUSALS] == [r[2] for r in REFUSALS]
    good = entry("open", KEY, PUT)
    for more in ("atomicity: ROLLBACK_ON_ERROR", 'role: "mine"'):
        assert primary.write("INSERT", good, more) == codes.UNIMPLEMENTED
    assert [primary.write("INSERT", good) for _ in range(2)] == [codes.OK, codes.ALREADY_EXISTS]
    assert primary.write("INSERT", good.replace("001", "002")) == codes.RESOURCE_EXHAUSTED


def test_an_entry_reads_back_as_it_was_written(primary):
    written = entry("open", KEY, PUT, 'metadata: "mine"')
    primary.write("INSERT", written)
    assert primary.read(entry("open")) == [Parse(written, p4runtime_pb2.Entity())]
    assert primary.read(entry("open", 'metadata: "other"')) == []
    (constant,) = (each.table_entry for each in primary.read(entry("fixed")))
    assert (constant.match[0].ternary.mask, constant.priority) == (b"\xf0", 1)


def test_a_default_can_be_read_changed_and_reset(primary):
    for action, result in ((PUT, b"\1\7"), ("", b"\1\2")):
        assert primary.write("MODIFY", entry("open", DEFAULT, action)) == codes.OK
        assert primary.through(b"\1\2").packet.payload == result
        expected = Parse(entry("open", DEFAULT, action or NOTHING), p4runtime_pb2.Entity())
        assert primary.read(entry("open", DEFAULT)) == [expected]


def test_counters_and_registers_can_be_read_and_reset(primary):
    def cells():
        counts = [each.counter_entry.data.packet_count for each in primary.read(counter())]
        return counts, b"".join(
            each.register_entry.data.bitstring for each in primary.read(register())
        )

    primary.through(b"\5\2")
    assert cells() == ([0, 1], b"\0\0\5\0")
    primary.write("MODIFY", counter("data { }"))
    primary.write("MODIFY", register('data { bitstring: "\\003" }'))
    assert cells() == ([0, 0], b"\3" * 4)
