"""How quickly things start, and how many packets the built-in switch forwards."""

import os
import socket
import statistics
import tempfile
import time
from contextlib import closing

from racksched import load_rack
from racksched.testbed.settings import Setup
from racksched.testbed.testbed import Testbed
from tests.bench.targets import SWITCHES, check, find_process, finish, megabytes
from tests.conftest import bench_network
from tests.support.dataplane import Bench, WiredHarness
from tests.support.tools import racksched

WINDOW, WINDOWS = 100, 1500


def seconds(action):
    def once():
        start = time.perf_counter()
        action()
        return time.perf_counter() - start

    return statistics.median(once() for _ in range(3))


def bring_up(switch):
    with Testbed(Setup(load_rack(servers=8), switch)):
        pass


def forwarding():
    """First packets and replies by turns, through real interfaces, with the switch on one core."""
    with (
        bench_network() as network,
        closing(Bench(network, "builtin")) as bench,
        closing(bench.connect()) as device,
    ):
        switch = WiredHarness(load_rack(servers=8), bench, device)
        process = find_process("racksched.switches", str(network.folder))
        os.sched_setaffinity(int(process.name), {max(os.sched_getaffinity(0))})
        request, reply = bytes(switch.request_packet(0)), bytes(switch.reply_packet("s1", 0))
        client, server = bench.sockets[1], bench.sockets[2]
        client.settimeout(10)
        for raw in bench.sockets.values():
            raw.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        start = time.perf_counter()
        for window in range(WINDOWS):
            for number in range(window * WINDOW // 2, (window + 1) * WINDOW // 2):
                client.send(request[:54] + number.to_bytes(4) + request[58:])
                server.send(reply[:54] + number.to_bytes(4) + reply[58:])
            # One window behind, so that the switch always has work.
            for _ in range(WINDOW // 2 if window else 0):
                client.recv(2048)
        counts = switch.events()
        rate = (counts["first"] + counts["overflow"] + counts["reply"]) / (
            time.perf_counter() - start
        )
        return rate, megabytes(process, "VmHWM")


with tempfile.TemporaryDirectory() as folder:
    generate = "generate", "--servers", 256, "--out", folder
    check(
        "generate for 256 servers, s", seconds(lambda: racksched(*generate, check=True)), below=0.5
    )
check("--help, s", seconds(lambda: racksched("--help", check=True)), below=0.5)
for name in SWITCHES:
    check(f"8 servers up and down on {name}, s", seconds(lambda name=name: bring_up(name)), below=5)
packets, memory = forwarding()
check("built-in switch, packets a second", packets, above=30_000)
check("built-in switch, peak MB", memory, below=200)
finish()
