"""The switch is still a switch."""

import pytest
from scapy.layers.inet import ICMP, IP, UDP
from scapy.layers.inet6 import ICMPv6ND_NS, IPv6
from scapy.layers.l2 import ARP, Dot1Q, Ether

from racksched import load_rack
from racksched.codegen.contract import ControlOp
from racksched.codegen.generate import generate
from racksched.controller.control_packets import control_frame
from tests.dataplane.test_forwarding import rewritten

EVERYONE = "ff:ff:ff:ff:ff:ff"
FLOODED = {
    "DHCP": (EVERYONE, IP(src="0.0.0.0", dst="255.255.255.255") / UDP(sport=68, dport=67)),
    "neighbour discovery": (
        "33:33:ff:00:00:02",
        IPv6(src="fe80::1", dst="ff02::1") / ICMPv6ND_NS(),
    ),
    "multicast": ("01:00:5e:00:00:fb", IP(src="10.0.4.1", dst="224.0.0.251") / UDP(dport=5353)),
    "ARP for a stranger": (EVERYONE, ARP(psrc="10.0.4.1", pdst="10.9.9.9", hwsrc=EVERYONE)),
    "gratuitous ARP": (EVERYONE, ARP(psrc="10.0.4.1", pdst="10.0.4.1", hwsrc=EVERYONE)),
    "an unknown MAC": ("02:00:00:00:77:77", Dot1Q(vlan=100) / IPv6(src="fe80::1", dst="fe80::2")),
}


def tagged(packet):
    return Ether(src=packet.src, dst=packet.dst) / Dot1Q(vlan=100, prio=3) / packet.payload


def test_broadcast_and_multicast_reach_every_other_port_once(make_switch):
    make_switch()  # BMv2 is shared, and the earlier program must leave no copies behind
    switch = make_switch()
    client, *others = switch.rack.clients + switch.rack.servers
    for name, (mac, payload) in FLOODED.items():
        frame = bytes(Ether(src=client.mac, dst=mac) / payload)
        wanted = sorted((int(host.port), frame) for host in others)
        assert switch.outputs(frame, int(client.port)) == wanted, name


def test_a_frame_for_a_hosts_mac_reaches_it_unchanged(make_switch):
    switch = make_switch()
    client, server = switch.rack.clients[0], switch.rack.servers[1]
    for payload in (
        IPv6(src="fe80::1", dst="fe80::2") / UDP(),
        Dot1Q(vlan=100) / IP(src="192.168.0.1", dst="192.168.0.2") / ICMP(),
        ARP(op=2, psrc="192.168.0.1", pdst="192.168.0.2", hwsrc=client.mac),
    ):
        frame = bytes(Ether(src=client.mac, dst=server.mac) / payload)
        assert switch.outputs(frame, int(client.port)) == [(int(server.port), frame)]


def test_what_must_not_pass_is_dropped_and_counted(make_switch):
    switch = make_switch()
    client, server = switch.rack.clients[0], switch.rack.servers[0]
    for mac in (client.mac, "01:80:c2:00:00:0e"):
        assert switch.outputs(bytes(Ether(src=server.mac, dst=mac) / bytes(50)), 1) == []
    probe = bytes.fromhex(server.mac.replace(":", "")) + control_frame(ControlOp.SCAN, 1, 0)[6:]
    assert switch.outputs(probe, 1) == []
    assert switch.controller.status()["drops"] == {
        "no_server": 0,
        "rejected": 0,
        "unroutable": 1,
        "filtered": 2,
    }


def test_a_tagged_request_is_scheduled_and_keeps_its_tag(make_switch):
    switch = make_switch()
    client, request = switch.rack.clients[0], tagged(switch.request_packet(7))
    output = switch.send(request, client)
    server = switch.rack.server(switch.server_reached(output))
    assert output[1].original == rewritten(request, server.mac, dst=server.address)
    reply = tagged(switch.reply_packet(server.name, 7))
    assert switch.send(reply, server)[1].original == rewritten(reply, client.mac, src="10.0.0.1")
    assert switch.entries() == []


@pytest.mark.parametrize("number", [0, 1, 0x8000, 0xF7FE, 0xF800, 0xFFFE])
def test_the_anycast_address_answers_ping_while_it_has_a_server(make_switch, number):
    switch = make_switch()
    client, mac = switch.rack.clients[0], switch.rack.switch.mac
    ask = Ether(src=client.mac, dst=mac) / IP(src=client.address, dst="10.0.0.1") / ICMP(seq=number)
    answer = Ether(src=mac, dst=client.mac) / IP(src="10.0.0.1", dst=client.address)
    assert switch.outputs(bytes(ask), 1) == [(1, bytes(answer / ICMP(type=0, seq=number)))]
    for name in ("s1", "s2"):
        switch.controller.drain(name)
    assert switch.outputs(bytes(ask), 1) == []


def test_ping_is_not_answered_for_a_rack_that_fails_open_until_a_server_speaks(make_switch):
    switch = make_switch()
    client = switch.rack.clients[0]
    ask = Ether(src=client.mac, dst=switch.rack.switch.mac) / IP(src=client.address, dst="10.0.0.1")
    for switch.clock.now in range(5):
        switch.controller.check_health()
    assert switch.send(ask / ICMP(), client) is None
    switch.reply("s1", 1)
    switch.controller.check_health()
    assert switch.send(ask / ICMP(), client)[1][ICMP].type == 0


def test_all_of_it_can_be_left_out():
    text = "".join(generate(load_rack(servers=2, switch={"bridging": False})).files.values())
    assert not any(word in text.lower() for word in ("vlan", "icmp", "flood", "bridge"))
