"""A program that leaves its client alone for a while loses none of the replies that came."""

import time

import pytest

from racksched import load_rack
from racksched.protocol import wire
from racksched.protocol.buffers import buffer_problem
from tests.ends.clients import client_of
from tests.ends.loopback import needs_compiler
from tests.ends.relay import bound, rack_keys
from tests.support.waiting import wait_for

DEADLINE = 2  # seconds


@pytest.mark.skipif(bool(buffer_problem()), reason=str(buffer_problem()))
@pytest.mark.parametrize(
    ("kind", "calls"), [("python", 200), pytest.param("native", 1500, marks=needs_compiler)]
)
def test_replies_that_wait_in_the_socket_count_though_the_deadline_has_passed(kind, calls):
    with bound() as switch:
        rack = load_rack(**rack_keys(switch, timing={"deadline": f"{DEADLINE}s", "retry": "1s"}))
        with client_of(kind, rack) as client:
            for _ in range(calls):
                client.start(b"hi")
            client.wait(0)
            sent_by = time.monotonic()
            for _ in range(calls):
                packet, sender = switch.recvfrom(2048)
                header, payload = wire.decode(packet)
                header.type, header.load = wire.PacketType.REPLY, 0
                switch.sendto(wire.encode(header, payload), sender)
            wait_for(lambda: time.monotonic() > sent_by + DEADLINE)

            def all_have_ended():
                client.wait(0)
                return len(client.outcomes()) == calls

            wait_for(all_have_ended)
            assert client.outcomes().count(True) == calls
