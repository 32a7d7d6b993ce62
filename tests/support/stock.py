"""Plays unmodified clients and servers against a harness, one Scapy packet at a time."""

from typing import NamedTuple

import pytest
from scapy.layers.inet import ICMP, IP, TCP, UDP
from scapy.layers.l2 import Ether

from tests.support.tools import BMV2, ON_DEBIAN, XDP

ROUTER_MAC, HOST_MAC = "02:00:00:00:aa:01", "02:00:00:00:aa:02"
FAR_CLIENT = "198.51.100.7"
HOST = {
    "deployment": "host",
    "anycast": "192.0.2.53",
    "servers": [{"address": f"192.0.2.{number}"} for number in (11, 12)],
    "clients": 1,
}
DEPLOYMENTS = {"top-of-rack": {}, "host": HOST}
DNS = {"name": "dns", "speaks": "dns"}
WEB = {"name": "web", "speaks": "tcp", "l4_port": 80}
ON_SOFTWARE = pytest.mark.parametrize(
    "make_switch", ["v1model", XDP, *ON_DEBIAN, BMV2], indirect=True
)


def dns_message(id, is_response=False):
    return id.to_bytes(2) + (b"\x81\x00" if is_response else b"\x01\x00") + bytes(8) + b"question"


def assert_checksums_are_right(packet):
    """Scapy works out again whichever checksum is missing."""
    fresh = packet.copy()
    del fresh[IP].chksum
    if not (packet[IP].frag or packet[IP].flags.MF):
        del fresh[IP].payload.chksum
    if ICMP in packet:
        del fresh[ICMP].payload.chksum
    assert bytes(fresh) == bytes(packet)


class Arrival(NamedTuple):
    """A packet as it reached a server."""

    server: str
    packet: Ether


class Stock:
    """One stock service of the harness's rack. Every packet that comes out is checked."""

    def __init__(self, harness, service=0):
        self.harness, self.rack = harness, harness.rack
        self.service = self.rack.services[service]
        self.client = self.rack.clients[0]
        self.address = FAR_CLIENT if self.rack.on_host else self.client.address
        self.client_mac = ROUTER_MAC if self.rack.on_host else self.client.mac
        self.switch_mac = HOST_MAC if self.rack.on_host else self.rack.switch.mac

    @staticmethod
    def servers(count):
        return [{"address": f"192.0.2.{11 + number}"} for number in range(count)]

    def frame(self, layers, address=None):
        """From the client to the service."""
        ip = IP(src=address or self.address, dst=self.service.address)
        return Ether(src=self.client_mac, dst=self.switch_mac) / ip / layers

    def send(self, frame):
        """From the client's side. Returns the Arrival, or None."""
        output = self.harness.send(frame, self.client)
        if output is None:
            return None
        assert output[1].src == self.switch_mac
        assert output[1][IP].src == (self.service.address if self.rack.on_host else frame[IP].src)
        assert_checksums_are_right(output[1])
        return Arrival(self.harness.server_reached(output), output[1])

    def datagram(self, payload, port=40000, address=None):
        layers = UDP(sport=port, dport=self.service.l4_port) / payload
        return self.send(self.frame(layers, address))

    def query(self, id, port=40000, address=None):
        return self.datagram(dns_message(id), port, address)

    def segment(self, flags, port=40000, **fields):
        layers = TCP(sport=port, dport=self.service.l4_port, flags=flags, **fields)
        return self.send(self.frame(layers))

    def frame_back(self, arrival, layers):
        """From the server to whoever its packet seemed to come from."""
        seen = arrival.packet
        return Ether(src=seen.dst, dst=seen.src) / IP(src=seen[IP].dst, dst=seen[IP].src) / layers

    def send_back(self, arrival, frame):
        """From the server's side. Returns the packet as the client gets it, or None."""
        output = self.harness.send(frame, self.rack.server(arrival.server))
        if output is None:
            return None
        port, packet = output
        assert (port, packet.dst) == (int(self.client.port), self.client_mac)
        assert packet[IP].src == self.service.address
        assert_checksums_are_right(packet)
        return packet

    def each_back(self, arrival, frames):
        return [self.send_back(arrival, frame) for frame in frames]

    def answer(self, arrival, payload=None):
        seen = arrival.packet[UDP]
        payload = payload or dns_message(int.from_bytes(bytes(seen.payload)[:2]), True)
        layers = UDP(sport=seen.dport, dport=seen.sport) / payload
        return self.send_back(arrival, self.frame_back(arrival, layers))

    def segment_back(self, arrival, flags, data=b"", **fields):
        seen = arrival.packet[TCP]
        layers = TCP(sport=seen.dport, dport=seen.sport, flags=flags, **fields) / data
        return self.send_back(arrival, self.frame_back(arrival, layers))

    def connect(self, port=40000):
        syn = self.segment("S", port)
        assert self.segment_back(syn, "SA")[TCP].dport == port
        assert self.segment("A", port).server == syn.server
        return syn

    def counts(self):
        servers = self.harness.controller.status()["servers"]
        return {each["name"]: each["outstanding"][self.service.name] for each in servers}

    def results(self, server):
        servers = self.harness.controller.status()["servers"]
        return next(each["results"] for each in servers if each["name"] == server)

    def total(self):
        return sum(self.counts().values())

    def sweep_for(self, seconds):
        """Let that long pass, with a sweep at its start and at three points after."""
        self.harness.controller.sweep()
        for _ in range(3):
            self.harness.clock.now += seconds / 3
            self.harness.controller.sweep()
