"""How quickly the controller reacts, and what its sweep costs the traffic."""

import socket
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from racksched import load_rack
from racksched.client.load import LoadOptions
from racksched.controller.controller import Controller
from racksched.protocol import wire
from racksched.testbed.offering import offer
from racksched.testbed.pacing import choose_time_scale
from racksched.testbed.recording import measure
from racksched.testbed.settings import Setup
from racksched.testbed.testbed import Testbed
from tests.bench.targets import SWITCHES, check, finish
from tests.conftest import bench_network
from tests.support.dataplane import Bench
from tests.support.waiting import wait_for

STALE = 200


def strand_entries(testbed):
    """Leave requests without their second packet, and time their entries' removal."""
    service, start = testbed.rack.services[0], time.monotonic()
    with testbed.sockets("c1")(socket.AF_INET, socket.SOCK_DGRAM, 0) as client:
        for number in range(STALE):
            half = wire.Header(client_id=99, request_id=number, packet_count=2)
            client.sendto(wire.encode(half), (service.address, service.l4_port))
            time.sleep(0.001)
    while testbed.status()["reclaimed"] < STALE and time.monotonic() < start + 60:
        time.sleep(0.5)
    return time.monotonic() - start - testbed.rack.timing.max_age


def sweeping(switch):
    """The same arrivals with no controller at all, and with one that has stale entries to find."""
    rack = load_rack(servers=8, timing={"retry": "2s"})
    # At half the usual rate, where a shared machine's stalls do not decide the tail.
    load = LoadOptions(16, time_scale=2 * choose_time_scale(rack))
    with Testbed(Setup(rack, switch, load.time_scale)) as testbed, ThreadPoolExecutor(1) as pool:
        stranded = pool.submit(strand_entries, testbed)
        swept = measure(testbed, offer(testbed, load, lambda _: None)).figures["p99_us"]
        late = stranded.result()
        testbed.kill("controller")
        return late, swept / measure(testbed, offer(testbed, load, lambda _: None)).figures[
            "p99_us"
        ]


def noticing_death(switch):
    with Testbed(Setup(load_rack(servers=8), switch, apart=("s3",))) as testbed:
        start = time.monotonic()
        testbed.kill("agent s3")
        wait_for(lambda: testbed.status()["servers"][2]["state"] == "down")
        return time.monotonic() - start


def changing_membership(switch):
    with (
        bench_network() as network,
        closing(Bench(network, switch)) as bench,
        closing(bench.connect()) as device,
    ):
        controller, times = Controller(load_rack(servers=256), device), []
        for change in (controller.drain, controller.add, controller.remove):
            start = time.monotonic()
            change("s100")
            times.append(time.monotonic() - start)
        return max(times)


for name in SWITCHES:
    late, ratio = sweeping(name)
    check(f"stale entries gone after expiry on {name}, s", late, below=10)
    check(f"p99 with the sweep over without on {name}", ratio, below=1.1)
    check(
        f"dead server taken out on {name}, s",
        statistics.median(noticing_death(name) for _ in range(3)),
        below=1,
    )
    check(f"membership change at 256 servers on {name}, s", changing_membership(name), below=1)
finish()
