"""One protocol suite for both kinds of server, with the test in the switch's place.

A request for a minute's work holds its worker until the test cancels it.
"""

import socket
import struct
import time
from contextlib import ExitStack
from dataclasses import replace

import pytest

from racksched import load_rack
from racksched.protocol import wire
from racksched.protocol.synthetic import encode_work
from racksched.protocol.wire import Header, PacketType, Status
from racksched.server_agent.faults import HEALTHY, PlantedFault
from racksched.server_agent.journal import Happened, read_journal
from tests.ends.loopback import KINDS, synthetic_server
from tests.ends.relay import PATIENCE, bound, rack_keys

MINUTE = encode_work(60e6)
INSTANT = encode_work(0)
UDP_SEGMENT = 103
FCFS = {"discipline": "fcfs"}
REPLIES = PacketType.REPLY, PacketType.REPLY_KEEP


def within(seconds):
    return {"load": wire.encode_deadline(seconds)}


class Switch:
    def __init__(self, sock, address, server, journal):
        self.socket, self.address, self.server, self._journal = sock, address, server, journal

    def send(self, request_id, payload=INSTANT, **fields):
        self.resend(Header(request_id=request_id, **fields), payload)

    def resend(self, header, payload):
        self.socket.sendto(wire.encode(header, payload), self.address)

    def cancel(self, request_id, **fields):
        self.send(request_id, type=PacketType.RETRY, **within(0), **fields)

    def receive(self, *kinds):
        give_up_at = time.monotonic() + PATIENCE
        while time.monotonic() < give_up_at:
            header, self.payload = wire.decode(self.socket.recv(2048))
            if header.type in (kinds or (*REPLIES, PacketType.HAND_BACK)):
                return header
        raise TimeoutError

    def answers(self, count):
        return [(each.request_id, each.status) for each in (self.receive() for _ in range(count))]

    def hold(self, request_id, **fields):
        """Occupy a worker, and wait until that has happened."""
        self.send(request_id, MINUTE, **fields)
        while request_id not in self.lines(Happened.STARTED):
            self.receive(PacketType.REPORT)

    def lines(self, happened):
        return [
            each.request_id for each in read_journal(self._journal) if each.happened == happened
        ]

    @property
    def counts(self):
        return self.server.counts["s1"]


@pytest.fixture(params=KINDS)
def start(request, tmp_path):
    with ExitStack() as stack:

        def start(fault=HEALTHY, timing=(), counted=False, speed=1.0, **keys):
            sock = stack.enter_context(bound())
            timing = {"heartbeat": "10ms", "deadline": "120s", "max_age": "240s"} | dict(timing)
            rack = load_rack(**rack_keys(sock, **{"scheduler": FCFS, "timing": timing} | keys))
            rack = replace(rack, policy="least-outstanding") if counted else rack
            rack = replace(rack, servers=(replace(rack.servers[0], relative_speed=speed),))
            server = synthetic_server(request.param, rack, "s1", tmp_path, fault)
            address = rack.servers[0].address, sock.getsockname()[1]
            switch = Switch(sock, address, stack.enter_context(server), tmp_path / "s1.journal")
            switch.receive(PacketType.REPORT)
            return switch

        yield start


def test_pieces_in_any_order_run_once_and_a_retry_gets_the_kept_answer(start):
    switch = start()
    for index in (2, 0, 0, 1):
        switch.send(7, bytes(900), packet_index=index, packet_count=3)
    reply = switch.receive()
    assert (reply.type, reply.flags, switch.payload) == (PacketType.REPLY, wire.FLAG_IDLE, b"s1")
    switch.send(7, bytes(900), type=PacketType.RETRY, packet_count=3)
    assert (switch.receive(), switch.payload) == (replace(reply, flags=0), b"s1")
    assert switch.lines(Happened.STARTED) == switch.lines(Happened.ANSWERED) == [7]
    assert switch.lines(Happened.RECEIVED) == [7] * 5


def test_callers_that_share_an_id_never_share_an_answer(start):
    switch = start()
    with bound() as other:
        switch.send(7)
        switch.receive()
        other.sendto(wire.encode(Header(request_id=7), INSTANT), switch.address)
        other.recv(2048)
    assert switch.lines(Happened.STARTED) == [7, 7]


@pytest.mark.parametrize(("policy", "unit"), [("power-of-k", 1), ("idle-first", 256)])
def test_replies_and_heartbeats_carry_the_load(start, policy, unit):
    switch = start(policy=policy, k=1, hand_backs=0)
    switch.hold(1)
    switch.send(2, MINUTE)
    switch.send(3, MINUTE)
    while switch.receive(PacketType.REPORT).load != 3 * unit:
        pass
    switch.cancel(3)
    assert switch.receive().load == 2 * unit


def test_work_left_is_reported_in_microseconds(start):
    switch = start(tracking="work-left", policy="power-of-k", k=1, fault=PlantedFault(hangs=True))
    switch.send(1)
    switch.send(2, encode_work(700))
    while not (load := switch.receive(PacketType.REPORT).load):
        pass
    assert load in (699, 700)


def test_stamps_come_back_less_what_is_held_in_every_group(start):
    places = [{"name": "near", "servers": ["s1"]}]
    switch = start(counted=True, localities=places, timing={"heartbeat": "100s"})
    switch.send(1, MINUTE, client_port=500)
    switch.send(2, MINUTE, client_port=7, locality=1)
    switch.cancel(2, locality=1)
    reply = switch.receive()
    assert (reply.flags, reply.load) == (wire.FLAG_COUNTED, (1 - 7) % 65536)
    switch.cancel(1)
    assert switch.receive().load == -500 % 65536
    report = switch.receive(PacketType.REPORT)
    assert (report.locality, report.flags, report.load) == (1, wire.FLAG_COUNTED, -7 % 65536)


def test_a_heartbeat_long_after_the_last_stamp_states_the_plain_count(start):
    switch = start(counted=True)
    switch.send(1, MINUTE, client_port=500)
    while not (report := switch.receive(PacketType.REPORT)).flags:
        pass
    assert report.load == (1 - 500) % 65536
    while (report := switch.receive(PacketType.REPORT)).flags:
        pass
    assert report.load == 1


def test_the_entry_is_kept_until_every_step_is_answered(start):
    switch, kinds = start(), []
    for step in (2, 0, 1):
        switch.send(1, step_index=step, step_count=3)
        kinds.append(switch.receive().type)
    assert kinds == [PacketType.REPLY_KEEP, PacketType.REPLY_KEEP, PacketType.REPLY]


def test_a_full_queue_refuses_at_once(start):
    switch = start(scheduler=FCFS | {"max_queue": 1})
    for request_id in (1, 2, 3):
        switch.send(request_id, MINUTE)
    assert switch.answers(1) == [(3, Status.OVERLOADED)]
    assert switch.counts["refused_queue_full"] == 1


def test_a_quantum_lets_a_short_request_past_a_long_one(start):
    switch = start(scheduler={"discipline": "preempt"})
    switch.hold(1)
    switch.send(2)
    assert switch.answers(1) == [(2, Status.OK)]


def test_a_higher_priority_preempts_and_goes_first(start):
    switch = start(queues=[{"name": "low"}, {"name": "high", "priority": 1}])
    switch.hold(1)
    switch.send(2, MINUTE)
    switch.send(3, queue=1)
    assert switch.answers(1) == [(3, Status.OK)]


def test_weights_divide_a_worker(start):
    switch = start(queues=[{"name": "a", "weight": 0.001}, {"name": "b", "weight": 1000}])
    switch.hold(1)
    for request_id, queue in ((2, 0), (3, 1), (4, 1)):
        switch.send(request_id, queue=queue)
    switch.cancel(1)
    assert [request_id for request_id, _ in switch.answers(4)] == [1, 3, 4, 2]


def test_a_request_that_was_handed_back_runs_only_when_given_again(start):
    switch = start(policy="idle-first", k=1, hand_backs=1)
    switch.hold(1)
    switch.send(2, **within(100))
    handed = switch.receive()
    assert (handed.type, handed.hand_backs) == (PacketType.HAND_BACK, 1)
    assert wire.time_left(handed) == pytest.approx(100, rel=0.01)
    assert (handed.client_port, switch.payload) == (switch.address[1], INSTANT)
    switch.cancel(1)
    assert switch.answers(1) == [(1, Status.EXPIRED)]
    switch.send(2)
    switch.resend(replace(handed, hand_backs=0), INSTANT)
    switch.send(2, type=PacketType.RETRY, **within(100))
    assert switch.receive() == handed
    assert switch.lines(Happened.RECEIVED).count(2) == switch.lines(Happened.HANDED_BACK).count(2)
    switch.resend(handed, INSTANT)
    assert switch.answers(1) == [(2, Status.OK)]
    assert switch.lines(Happened.STARTED) == [1, 2]


def test_a_server_of_short_requests_hands_back_while_a_long_one_holds_it(start):
    switch = start(policy="idle-first", k=1, hand_backs=1, link_delay="5ms")
    switch.send(1)
    assert switch.answers(1) == [(1, Status.OK)]
    switch.hold(2)
    switch.send(3, type=PacketType.RETRY, **within(0.1))
    assert switch.answers(1) == [(3, Status.EXPIRED)]
    switch.send(4)
    assert switch.receive().type == PacketType.HAND_BACK


def test_a_server_that_has_fallen_behind_keeps_what_it_is_given(start):
    switch = start(policy="idle-first", k=1, hand_backs=1)
    switch.hold(1)
    packets = [wire.encode(Header(request_id=number), INSTANT) for number in range(2, 62)]
    at_once = socket.SOL_UDP, UDP_SEGMENT, struct.pack("H", len(packets[0]))
    switch.socket.sendmsg(packets, [at_once], 0, switch.address)
    switch.cancel(1)
    outcomes = [switch.receive() for _ in range(1 + len(packets))]
    assert any(each.type == PacketType.REPLY and each.request_id > 1 for each in outcomes)


def test_neither_a_retry_nor_a_request_at_its_limit_is_handed_back(start):
    switch = start(policy="idle-first", k=1, hand_backs=1)
    switch.hold(1)
    switch.send(2, type=PacketType.RETRY)
    caller = {"client_address": 0x7F000002, "client_port": switch.address[1]}
    # An older server writes its own load where the deadline was.
    switch.send(3, type=PacketType.HAND_BACK, hand_backs=1, **within(0), **caller)
    switch.cancel(1)
    assert switch.answers(3) == [(1, Status.EXPIRED), (2, Status.OK), (3, Status.OK)]


def test_work_that_nobody_waits_for_is_never_started_and_running_work_is_cancelled(start):
    switch = start()
    switch.hold(1)
    switch.send(2, **within(0.01))
    assert switch.answers(1) == [(2, Status.EXPIRED)]
    switch.cancel(1)
    assert switch.answers(1) == [(1, Status.EXPIRED)]
    assert switch.lines(Happened.STARTED) == [1]
    assert (switch.counts["expired"], switch.counts["cancelled"]) == (1, 1)
    switch.send(3, MINUTE, **within(0.01))
    assert switch.answers(1) == [(3, Status.EXPIRED)]


def test_what_cannot_finish_in_time_is_refused_early(start):
    switch = start()
    switch.hold(1)
    switch.send(2, **within(100))
    switch.send(3, MINUTE, **within(30))
    assert switch.answers(1) == [(3, Status.OVERLOADED)]
    assert switch.counts["refused_deadline"] == 1


def test_what_has_waited_too_long_to_finish_is_not_started(start):
    switch = start()
    switch.hold(1)
    switch.send(2, MINUTE, **within(30))
    switch.send(3)
    switch.cancel(1)
    assert dict(switch.answers(3)) == {1: Status.EXPIRED, 2: Status.OVERLOADED, 3: Status.OK}
    assert switch.lines(Happened.STARTED) == [1, 3]


def test_a_receipt_names_the_packets_that_are_in(start):
    switch = start()
    switch.send(1, b"x", packet_index=100, packet_count=128)
    switch.send(1, b"x", packet_count=128, type=PacketType.RETRY, flags=wire.FLAG_SELECTIVE)
    receipt = switch.receive()
    assert (receipt.type, receipt.status) == (PacketType.REPLY_KEEP, Status.RECEIPT)
    assert int.from_bytes(switch.payload, "little") == 1 << 100 | 1


def test_a_leaving_server_says_so_and_finishes_what_it_has_and_what_is_coming(start):
    switch = start(timing={"retry": "10ms"})
    switch.hold(1)
    switch.send(2, step_count=2)
    switch.server.stop()
    while not switch.receive(PacketType.REPORT).flags & wire.FLAG_LEAVING:
        pass
    switch.cancel(1)
    assert [switch.receive().flags for _ in range(2)] == [wire.FLAG_LEAVING] * 2
    for _ in range(15):  # heartbeats, far more than it would otherwise stay for
        switch.receive(PacketType.REPORT)
    switch.send(2, type=PacketType.LATER, step_index=1, step_count=2)
    assert switch.receive().type == PacketType.REPLY
    switch.server.thread.join(PATIENCE)
    assert not switch.server.thread.is_alive()


def test_garbage_is_counted_and_dropped(start):
    switch = start()
    switch.socket.sendto(b"\1\1", switch.address)
    switch.send(1, bytes(wire.PACKET_PAYLOAD + 1))
    bad = {"queue": 9, "service": 9, "packet_count": 0, "type": 4, "version": 2, "step_index": 1}
    for name, value in bad.items():
        switch.send(1, **{name: value})
    switch.send(2)
    assert switch.answers(1) == [(2, Status.OK)]
    assert switch.counts["malformed"] == 8


def test_a_failing_server_fails_at_once(start):
    switch = start(PlantedFault(fails=True))
    switch.send(1, MINUTE)
    assert switch.answers(1) == [(1, Status.ERROR)]
    assert switch.payload == b"RuntimeError: this server was told to fail"


def test_a_hung_server_keeps_its_worker_and_its_heartbeat(start):
    switch = start(PlantedFault(hangs=True))
    switch.hold(1)
    switch.cancel(1)
    switch.send(2, **within(0.01))
    assert switch.answers(1) == [(2, Status.EXPIRED)]
    assert switch.receive(PacketType.REPORT).load == 1


def test_a_stalled_server_keeps_its_heartbeat_and_a_new_speed_reaches_running_work(start):
    switch = start()
    switch.hold(1)
    switch.server.set_speed("s1", 0)
    for _ in range(5):
        assert switch.receive(PacketType.REPORT, *REPLIES).type == PacketType.REPORT
    switch.server.set_speed("s1", 1e6)
    began = time.monotonic()
    assert switch.answers(1) == [(1, Status.OK)] and time.monotonic() - began < PATIENCE / 2


def test_a_server_starts_at_the_speed_that_its_rack_file_gives(start):
    switch = start(speed=0.01)
    switch.send(1, encode_work(10_000), **within(0.1))
    assert switch.answers(1) == [(1, Status.EXPIRED)]


def test_a_waiting_request_expires_on_time_behind_one_that_has_longer(start):
    switch = start()
    switch.hold(1)
    switch.send(2, **within(100))
    switch.send(3, **within(0.01))
    assert switch.answers(1) == [(3, Status.EXPIRED)]


def test_a_cold_server_is_slow(start):
    switch = start(PlantedFault(slowdown=1e6, slow_for=60))
    switch.send(1, encode_work(100), **within(0.05))
    assert switch.answers(1) == [(1, Status.EXPIRED)]
