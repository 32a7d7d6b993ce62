"""Probes that leave through a switch's CPU port, against the kernels of real hosts."""

import socket
import threading
from contextlib import ExitStack, suppress

import pytest

from racksched import load_rack
from racksched.testbed.settings import Setup
from racksched.testbed.testbed import Testbed
from tests.support.tools import BMV2_IN_FULL, XDP_IN_FULL, needs_testbed
from tests.support.waiting import wait_for

PATIENT = {"timeout": "10s", "interval": "200ms"}
SERVICES = [
    {"name": "open", "speaks": "tcp", "l4_port": 7001, "probe": {"kind": "connect"}},
    {"name": "web", "speaks": "tcp", "l4_port": 7002, "probe": {"http": "/health"}},
    {"name": "long", "speaks": "tcp", "l4_port": 7003, "probe": {"send": "hi", "expect": "END"}},
    {"name": "echo", "speaks": "udp", "l4_port": 7004, "probe": {"send": "odd", "expect": "ODD"}},
]
# What each server answers at each port. Nothing listens on s3.
ANSWERS = {
    "s1": {7001: b"", 7002: b"HTTP/1.1 200 OK\r\n", 7003: bytes(20_000) + b"END", 7004: b"ODD"},
    "s2": {7001: b"", 7002: b"HTTP/1.1 503 Busy\r\n", 7003: b"other", 7004: b"ODD"},
}


def serve(listener, answer):
    with suppress(OSError):  # the test has ended
        while listener.type == socket.SOCK_DGRAM:
            listener.sendto(answer, listener.recvfrom(64)[1])
        while True:
            with listener.accept()[0] as connection, suppress(ConnectionError):
                connection.recv(1024)
                connection.sendall(answer)


@pytest.mark.full
@pytest.mark.parametrize(
    "switch",
    [pytest.param("builtin", marks=[needs_testbed, pytest.mark.ci]), XDP_IN_FULL, BMV2_IN_FULL],
)
def test_each_kind_of_probe_passes_or_says_why_not(switch):
    rack = load_rack(servers=3, services=[e | {"probe": e["probe"] | PATIENT} for e in SERVICES])
    with Testbed(Setup(rack, switch, agents=False)) as testbed, ExitStack() as stack:
        # Or else the kernel would soon stop saying that the port is closed.
        unlimited = "echo 0 > /proc/sys/net/ipv4/icmp_ratelimit"
        testbed.network.spawn("s3", ["sh", "-c", unlimited], testbed.folder / "sh.log").wait()
        for host, answers in ANSWERS.items():
            for service in rack.services:
                kind = socket.SOCK_STREAM if service.protocol == "tcp" else socket.SOCK_DGRAM
                listener = stack.enter_context(testbed.sockets(host)(socket.AF_INET, kind, 0))
                listener.bind((rack.server(host).address, service.l4_port))
                if kind == socket.SOCK_STREAM:
                    listener.listen()
                arguments = listener, answers[service.l4_port]
                threading.Thread(target=serve, args=arguments, daemon=True).start()

        def outcomes():
            return [
                [each["passing"] or each["failure"] for each in server["probes"].values()]
                for server in testbed.status()["servers"]
            ]

        expected = [
            [True] * 4,
            [True, "HTTP 503", "unexpected answer", True],
            ["connection refused"] * 4,
        ]
        with suppress(AssertionError):  # the next line shows the difference
            wait_for(lambda: outcomes() == expected)
        assert outcomes() == expected
        # Probes are no requests, and leave no entries.
        status = testbed.status(read_table=True)
        assert [each["requests"] for each in status["servers"]] + [status["entries"]] == [0] * 4
