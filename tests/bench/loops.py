"""Times a scheduler in the kernel, on requests and replies that loop.bpf.c makes with no network.

The loop notes the time of every lap of a few thousand packets. Figures come from the quicker laps,
which nothing interrupted.
"""

import bisect
import os
import statistics
import struct
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from pathlib import Path

from scapy.layers.dns import DNS, DNSQR
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether

from racksched import load_rack
from racksched.protocol import wire
from racksched.switches.xdp import libbpf
from racksched.switches.xdp.program import MAIN_FILE, XdpProgram, build, c_files
from tests.bench import rivals
from tests.support.dataplane import CLIENT_PORT, BuiltinHarness, XdpHarness

LOOP = {"loop.bpf.c": Path(__file__).with_name("loop.bpf.c").read_text()}
# These have the values of their namesakes in loop.bpf.c.
SIDES, LAP, LAPS, EGRESSES, FRAME = 2, 1 << 12, 256, 512, 80
TIMES, SAMPLE, TAIL = struct.Struct(f"{LAPS}Q"), struct.Struct(f"Q{FRAME}s"), struct.Struct("6I")
RACKSCHED_FIELDS = {"ID_AT": 54, "ID_TYPE": "__u32"}
STAMP_FIELDS = {"STAMP_AT": 64, "LOAD_AT": 52}
DNS_FIELDS = {"ID_AT": 42, "ID_TYPE": "__u16", "CLIENT_PORT_AT": 34}


def looped(sources, main, fields):
    flags = [f'-DSCHEDULER="{main}"', *(f"-D{name}={value}" for name, value in fields.items())]
    return build(sources | LOOP, "loop.bpf.c", flags)


class Loop:
    """`request` is a port and a frame, and `replies` gives the same for each egress."""

    def __init__(self, loaded, request, replies):
        self._loaded = loaded
        loaded.program = loaded.find_program("send_one")
        samples_at = SIDES * TIMES.size
        self._memory = loaded.memory(".data", samples_at + (1 + EGRESSES) * SAMPLE.size)
        for place, (port, frame) in {-1: request, **replies}.items():
            assert len(frame) <= FRAME
            at = samples_at + (1 + place) * SAMPLE.size
            SAMPLE.pack_into(self._memory, at, port, bytes(frame))

    def run(self, laps, side=0, is_idle=False):
        """The time at which each lap began."""
        start = bytes(FRAME) + TAIL.pack(side, is_idle, 0, 0, 0, 0)
        end = self._loaded.test_run(b"", start, repeat=laps * LAP)[1]
        forwarded = TAIL.unpack_from(end, FRAME)[3]
        assert forwarded == (0 if is_idle else laps * LAP), "the scheduler dropped packets"
        return TIMES.unpack_from(self._memory, side * TIMES.size)[:laps]

    def each_packet(self, is_idle=False):
        """For each lap of a short run, a packet's nanoseconds, with the loop's own."""
        return [(end - start) / LAP for start, end in pairwise(self.run(48, 0, is_idle))]

    def each_packet_on_two_cores(self):
        """The same for the two cores' packets together, in the laps when both were at work."""

        def run_on(side):
            os.sched_setaffinity(0, {cpus[side]})
            return self.run(LAPS, side)

        cpus = sorted(os.sched_getaffinity(0))
        with ThreadPoolExecutor(SIDES) as pool:
            ours, theirs = pool.map(run_on, range(SIDES))
        found = []
        for start, end in pairwise(ours):
            if theirs[0] < start and end < theirs[-1]:
                laps = _laps_by(theirs, end) - _laps_by(theirs, start)
                if 0.5 < laps < 2:
                    found.append((end - start) / LAP / (1 + laps))
        return found


def _laps_by(times, moment):
    done = bisect.bisect(times, moment) - 1
    return done + (moment - times[done]) / (times[done + 1] - times[done])


def quick(laps):
    """The lowest decile."""
    return statistics.quantiles(laps, n=10)[0]


def _racksched_samples(harness):
    rack = harness.rack
    flags = wire.FLAG_IDLE | (wire.FLAG_COUNTED if rack.policy == "least-outstanding" else 0)
    replies = [harness.reply_packet(server.name, 0, flags=flags) for server in rack.servers]
    return harness.request_packet(0), replies


def _dns_samples(harness):
    rack = harness.rack
    client, service = rack.clients[0], rack.services[0]

    def packet(source, address, ports, is_response):
        return (
            Ether(src=source.mac, dst=rack.switch.mac)
            / IP(src=source.address, dst=address)
            / UDP(sport=ports[0], dport=ports[1])
            / DNS(qr=is_response, qd=DNSQR(qname="example.com"))
        )

    ports = CLIENT_PORT, service.l4_port
    replies = [packet(server, client.address, ports[::-1], 1) for server in rack.servers]
    return packet(client, service.address, ports, 0), replies


def generated(servers=8, **keys):
    """The loop round the program that is generated for a rack with these keys."""
    rack = load_rack(servers=servers, workers=64, **keys)
    is_dns = rack.services[0].speaks == "dns"
    fields = DNS_FIELDS if is_dns else RACKSCHED_FIELDS
    if rack.policy == "least-outstanding" and not is_dns:
        fields = fields | STAMP_FIELDS
    harness = XdpHarness(rack, lambda p: XdpProgram(p, looped(c_files(p), MAIN_FILE, fields)))
    request, replies = _dns_samples(harness) if is_dns else _racksched_samples(harness)
    ports = [int(server.port) for server in rack.servers]
    by_egress = {port: (port, reply) for port, reply in zip(ports, replies, strict=True)}
    return Loop(harness.device.pipeline.object, (int(rack.clients[0].port), request), by_egress)


def minimal():
    """The loop round the minimal scheduler, for 8 servers."""
    harness = BuiltinHarness(rack := load_rack(servers=8))
    loaded = libbpf.BpfObject(looped(rivals.MINIMAL, "minimal.bpf.c", RACKSCHED_FIELDS), "send_one")
    hosts = [(1, host.address) for host in (*rack.clients, *rack.servers)]
    rivals.describe(loaded, rack.services[0].address, hosts)
    request, replies = _racksched_samples(harness)
    return Loop(loaded, (0, request), {n: (0, reply) for n, reply in enumerate(replies, 1)})
