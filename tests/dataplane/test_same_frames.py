"""The built-in switch, XDP and BMv2 make the same frames of the same stock traffic."""

import random

import pytest
from scapy.layers.inet import ICMP, IP, TCP, UDP
from scapy.layers.l2 import Ether

from racksched import load_rack
from tests.support.dataplane import BuiltinHarness
from tests.support.stock import DEPLOYMENTS, DNS, WEB, Stock, dns_message
from tests.support.tools import BMV2, ON_DEBIAN, XDP

CACHE = {"name": "cache", "speaks": "udp", "l4_port": 11211, "request_id": {"bytes": 2}}
ALL_FLAGS = ["S", "S", "A", "A", "PA", "FA", "R"]


def request(service, rng):
    port = 40000 + rng.randrange(6)
    if service.service.speaks == "tcp":
        return service.frame(TCP(sport=port, dport=80, flags=rng.choice(ALL_FLAGS)))
    return service.frame(UDP(sport=port, dport=service.service.l4_port) / dns_message(port % 3))


def response(seen, rng):
    back = Ether(src=seen.dst, dst=seen.src) / IP(src=seen[IP].dst, dst=seen[IP].src)
    if rng.random() < 0.1:
        return back / ICMP(type=3, code=3) / bytes(seen[IP])
    if TCP in seen:
        flags = rng.choice(["SA", "SA", "A", "FA", "RA"])
        return back / TCP(sport=seen.dport, dport=seen.sport, flags=flags)
    id = int.from_bytes(bytes(seen[UDP].payload)[:2])
    return back / UDP(sport=seen.dport, dport=seen.sport) / dns_message(id, is_response=True)


def mangled(packet, rng):
    frame = bytearray(bytes(packet))
    if rng.random() < 0.15:
        frame[rng.randrange(14, len(frame))] = rng.randrange(256)
    if rng.random() < 0.05:
        del frame[rng.randrange(34, len(frame)) :]
    return bytes(frame)


@pytest.mark.parametrize("make_switch", [XDP, *ON_DEBIAN, BMV2], indirect=True)
@pytest.mark.parametrize("deployment", DEPLOYMENTS)
def test_every_protocol_gives_the_same_frames_and_leaves_the_same_entries(make_switch, deployment):
    # Round-robin draws nothing at random, and the small table overflows now and then.
    keys = DEPLOYMENTS[deployment] | {"policy": "round-robin", "req_table": {"slots": 16}}
    other = make_switch(**keys, services=[DNS, WEB, CACHE])
    ours = BuiltinHarness(
        load_rack(**{"servers": 2, "clients": 2} | keys, services=[DNS, WEB, CACHE])
    )
    services = [Stock(ours, index) for index in range(3)]
    servers = {server.address for server in ours.rack.servers}
    rng, at_servers, answered = random.Random(deployment), [], 0

    for step in range(600):
        is_request = not at_servers or rng.random() < 0.5
        if is_request:
            port, packet = int(ours.rack.clients[0].port), request(rng.choice(services), rng)
        else:
            port, seen = rng.choice(at_servers[-8:])
            packet = response(seen, rng)
        frame = mangled(packet, rng)
        outputs = ours.outputs(frame, port)
        assert other.outputs(frame, port) == outputs, (step, frame.hex())
        if frame == bytes(packet) and outputs:
            out_port, result = outputs[0][0], Ether(outputs[0][1])
            if is_request and result[IP].dst in servers:
                at_servers.append((out_port, result))
            answered += result[IP].dst == services[0].address

    assert other.slots() == ours.slots()
    assert len(at_servers) > 150 and answered > 150
