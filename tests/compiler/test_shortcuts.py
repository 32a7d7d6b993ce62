"""The shortcuts of generated programs: usual packets take them, and they change nothing."""

import random

import pytest
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.l2 import Dot1Q, Ether

from racksched import load_rack
from racksched.compiler.back.python import PythonProgram
from racksched.layers import PacketType
from racksched.protocol import wire
from racksched.switches.xdp.program import XdpProgram
from tests.compiler.programs import needs_cc
from tests.support.dataplane import XdpHarness
from tests.support.host import HostProgram
from tests.support.stock import HOST, Stock, dns_message
from tests.support.tools import ROOT, needs_xdp

SMALL = {"servers": 3, "req_table": {"slots": 8}}
DNS, WEB = {"name": "dns", "speaks": "dns"}, {"name": "web", "speaks": "tcp", "l4_port": 80}
RACKS = {
    "power-of-k": SMALL,
    "idle-first": SMALL | {"policy": "idle-first"},
    "least-outstanding": SMALL | {"policy": "least-outstanding"},
    "proactive": SMALL | {"tracking": "proactive"},
    "last-idle": SMALL | {"policy": str(ROOT / "examples/last-idle.p4.j2")},
    "dns": SMALL | {"services": [DNS], "policy": "power-of-k"},
    "dns-on-host": HOST | {"services": [DNS], "req_table": {"slots": 64}},
    "mixed": SMALL | {"services": [{"name": "own"}, DNS, WEB]},
}
QUICK = "least-outstanding", "dns"


def racks(*quick):
    return [name if name in quick else pytest.param(name, marks=pytest.mark.full) for name in RACKS]


def tagged(packet):
    return Ether(src=packet.src, dst=packet.dst) / Dot1Q(vlan=7) / packet[IP]


class Traffic:
    """Usual packets, each with its port. Servers answer stock requests that reached them."""

    def __init__(self, harness, rng):
        self.harness, self.rack, self.rng = harness, harness.rack, rng
        self.seen = []

    def packet(self):
        service = self.rng.choice(self.rack.services)
        packet, host = self._stock(service) if service.is_stock else self._own()
        can_be_tagged = not self.rack.on_host and self.rng.random() < 0.3
        return bytes(tagged(packet) if can_be_tagged else packet), int(host.port)

    def note(self, output):
        if output and IP in (packet := Ether(output[1])):
            servers = [each for each in self.rack.servers if each.address == packet[IP].dst]
            self.seen += [(server, packet) for server in servers]

    def _own(self):
        rng, harness, number = self.rng, self.harness, self.rng.randrange(12)
        if rng.random() < 0.5:
            kind = rng.choice([PacketType.FIRST, PacketType.LATER, PacketType.RETRY])
            return harness.request_packet(number, kind), self.rack.clients[0]
        kind = rng.choice([PacketType.REPLY, PacketType.REPLY_KEEP, PacketType.REPORT])
        server, flags = rng.choice(self.rack.servers), rng.choice([0, wire.FLAG_COUNTED])
        fields = {"flags": flags | rng.choice([0, wire.FLAG_IDLE]), "load": rng.randrange(4)}
        return harness.reply_packet(server.name, number, kind, **fields), server

    def _stock(self, service):
        rng, stock = self.rng, Stock(self.harness, self.rack.services.index(service))
        ours = [pair for pair in self.seen[-8:] if pair[1].dport == service.l4_port]
        if ours and rng.random() < 0.5:
            server, seen = rng.choice(ours)
            ports = {"sport": seen.dport, "dport": seen.sport}
            if UDP in seen:
                number = int.from_bytes(bytes(seen[UDP].payload)[:2])
                layers = UDP(**ports) / dns_message(number, True)
            else:
                layers = TCP(**ports, flags=rng.choice(["SA", "A", "FA", "R"]))
            ip = IP(src=seen[IP].dst, dst=seen[IP].src)
            return Ether(src=seen.dst, dst=seen.src) / ip / layers, server
        ports = {"sport": 40000 + rng.randrange(3), "dport": service.l4_port}
        if service.speaks == "dns" and rng.random() < 0.6:
            layers = UDP(**ports) / dns_message(rng.randrange(4))
        else:
            flags = rng.choice(["S", "S", "A", "PA", "FA", "RA"])
            layers = TCP(**ports, flags=flags, options=[("Timestamp", (1, 2))])
        return stock.frame(layers), stock.client


def harness_on(name, back_end, **options):
    def make(program):
        return back_end(program, random.Random(1).getrandbits, **options)

    return XdpHarness(load_rack(**RACKS[name]), make)


def contents(harness):
    state = harness.device.pipeline.state
    columns = {(r, n): c for r, each in state.registers.items() for n, c in each.columns.items()}
    return {name: list(cells) for name, cells in (columns | state.counters).items()}


def assert_alike(whole, other):
    rng, forwarded = random.Random(2), 0
    traffic = Traffic(whole, rng)
    for step in range(300):
        frame, port = traffic.packet()
        if is_damaged := rng.random() < 0.25:
            at = rng.randrange(12, len(frame))
            rest = frame[at + 1 :] if rng.random() < 0.8 else b""
            frame = frame[:at] + rng.randbytes(1) + rest + bytes(2)
        output = whole.device.pipeline.process(frame, port)
        assert other.device.pipeline.process(frame, port) == output, (step, frame.hex())
        forwarded += output is not None
        if not is_damaged:
            traffic.note(output)
    assert contents(other) == contents(whole) and forwarded > 150


@pytest.mark.parametrize("name", racks(*QUICK))
def test_usual_packets_take_a_shortcut_that_does_what_the_whole_program_does(name):
    whole, short = harness_on(name, PythonProgram), harness_on(name, PythonProgram, shortcuts=True)
    assert_alike(whole, short)
    process = short.device.pipeline.process
    process.__globals__["whole"] = lambda frame, port: pytest.fail(f"{Ether(frame)!r} had none")
    traffic = Traffic(short, random.Random(3))
    for _ in range(150):
        traffic.note(process(*traffic.packet()))


@needs_cc
@pytest.mark.parametrize("name", racks())
def test_their_c_does_the_same_and_never_takes_a_lock_that_it_holds(name):
    def thirty_two_bits(program, draw):
        return PythonProgram(program, lambda width: draw(32) & (1 << width) - 1)

    assert_alike(harness_on(name, thirty_two_bits), harness_on(name, HostProgram))


@needs_xdp
@pytest.mark.parametrize("name", racks())
def test_the_kernel_takes_the_build_that_has_them(name):
    assert XdpHarness(load_rack(**RACKS[name]), XdpProgram).device.pipeline.slow_because is None
