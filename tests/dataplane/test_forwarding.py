import random

import pytest
from scapy.layers.inet import ICMP, IP, TCP, UDP, IPOption_NOP
from scapy.layers.l2 import ARP, Ether

from racksched.codegen.contract import ControlOp
from racksched.controller.control_packets import control_frame
from racksched.layers import RackSched
from tests.support.dataplane import BuiltinHarness, mangled_frames
from tests.support.tools import needs_bmv2, needs_testbed

TCP_SERVICE = [{"name": "web", "protocol": "tcp"}]
UPLINK = {"address": "10.0.0.254", "mac": "02:00:00:00:00:fe", "port": 9}


@pytest.fixture
def switch(make_switch):
    return make_switch()


def rewritten(packet, mac, **addresses):
    """What Scapy makes of the packet with new addresses, its checksums computed afresh."""
    packet = packet.copy()
    packet.src, packet.dst = "02:00:00:00:00:01", mac
    for field, address in addresses.items():
        setattr(packet[IP], field, address)
    return bytes(packet)


@pytest.mark.parametrize("keys", [{}, {"services": TCP_SERVICE}], ids=["udp", "tcp"])
def test_only_addresses_and_checksums_change_in_either_direction(make_switch, keys):
    switch, rng = make_switch(**keys), random.Random(1)
    client = switch.rack.clients[0]
    for request_id in range(30):
        request = switch.request_packet(request_id) / rng.randbytes(rng.randrange(200))
        output = switch.send(request, client)
        server = switch.rack.server(switch.server_reached(output))
        assert output[1].original == rewritten(request, server.mac, dst=server.address)

        reply = switch.reply_packet(server.name, request_id) / rng.randbytes(rng.randrange(200))
        port, packet = switch.send(reply, server)
        assert (port, packet.original) == (1, rewritten(reply, client.mac, src="10.0.0.1"))


def test_a_udp_checksum_of_zero_stays_zero(switch):
    request = switch.request_packet(1)
    request[UDP].chksum = 0
    assert switch.send(request, switch.rack.clients[0])[1][UDP].chksum == 0


def test_a_udp_checksum_that_comes_to_zero_is_sent_as_all_ones(switch):
    switch.prefer("s1")
    request, server = switch.request_packet(1) / b"\0", switch.rack.servers[0]
    filler = Ether(rewritten(request / b"\0\0", server.mac, dst=server.address))[UDP].chksum
    _, packet = switch.send(request / filler.to_bytes(2), switch.rack.clients[0])
    assert packet[UDP].chksum == 0xFFFF


def test_a_damaged_packet_is_not_given_a_good_checksum(switch):
    damaged = bytes(switch.request_packet(1))[:-1] + b"?"
    _, packet = switch.send(damaged, switch.rack.clients[0])
    carried = packet[UDP].chksum
    del packet[UDP].chksum
    assert Ether(bytes(packet))[UDP].chksum != carried


def changed(layer, **fields):
    def change(packet):
        for name, value in fields.items():
            setattr(packet[layer], name, value)
        return packet

    return change


REJECTED = {
    "another version": changed(RackSched, version=2),
    "type 0": changed(RackSched, type=0),
    "a type from the future": changed(RackSched, type=9),
    "client 0": changed(RackSched, client_id=0),
    "an unknown service": changed(RackSched, service=1),
    "an unknown queue": changed(RackSched, queue=1),
    "an unknown locality": changed(RackSched, locality=1),
    "another port": changed(UDP, dport=53),
    "a fragment": changed(IP, flags="MF"),
    "IP options": changed(IP, options=[IPOption_NOP()] * 4),
    "a truncated header": lambda packet: bytes(packet)[:60],
    "no header": lambda packet: bytes(packet)[:42],
}


def test_what_is_not_a_valid_request_is_counted_and_never_scheduled(switch):
    for count, (reason, spoil) in enumerate(REJECTED.items(), 1):
        assert switch.send(spoil(switch.request_packet(1)), switch.rack.clients[0]) is None, reason
        assert (switch.entries(), switch.events()["rejected"]) == ([], count), reason


def test_tcp_options_are_rejected_rather_than_read_as_the_header(make_switch):
    switch = make_switch(services=TCP_SERVICE)
    packet = changed(TCP, options=[("MSS", 1400)])(switch.request_packet(1))
    assert switch.send(packet, switch.rack.clients[0]) is None
    assert switch.events()["rejected"] == 1


def test_only_a_server_on_its_own_port_can_report_load_or_free_an_entry(switch):
    client, server = switch.rack.clients[0], switch.rack.server(switch.request(7))
    reply = switch.reply_packet(server.name, 7, load=50)
    outputs = [switch.send(reply, client), switch.send(changed(IP, src="10.0.4.2")(reply), server)]
    assert (switch.entries(), switch.loads()) == ([7], {"s1": 0, "s2": 0})
    assert switch.events()["forged"] == 2
    assert "10.0.0.1" not in [packet[IP].src for _, packet in outputs]


def test_only_the_cpu_port_can_send_control_packets(switch):
    switch.request(7)
    (slot,) = switch.slots()
    for op in ControlOp:
        assert switch.send(control_frame(op, 1, 0, slot), switch.rack.servers[0]) is None
    assert switch.entries() == [7]


def test_other_ipv4_traffic_sent_to_the_switch_is_routed(make_switch):
    switch = make_switch(uplink=UPLINK)
    mac = switch.rack.switch.mac
    client, server, uplink = switch.rack.clients[0], switch.rack.servers[1], switch.rack.uplink
    for address, via, payload in [
        (server.address, server, ICMP()),
        (server.address, server, UDP(sport=1, dport=53) / b"query"),
        (server.address, server, TCP(dport=22)),
        (server.address, server, UDP() / RackSched()),
        ("192.0.2.9", uplink, UDP(sport=7420, dport=53) / b"short"),
    ]:
        packet = Ether(src=client.mac, dst=mac) / IP(src=client.address, dst=address) / payload
        port, output = switch.send(packet, client)
        assert (port, output.original) == (int(via.port), rewritten(packet, via.mac))
    assert switch.entries() == []


def test_what_has_no_route_is_dropped(switch):
    frame = Ether(src="02:00:00:00:00:09", dst="02:00:00:00:00:01")
    for packet in (frame / IP(src="10.0.4.1", dst="192.0.2.9"), frame / bytes(60)):
        assert switch.send(packet, switch.rack.clients[0]) is None
    assert switch.events()["unroutable"] == 2


def test_arp_is_answered_for_the_anycast_address_and_the_hosts(switch):
    client, server = switch.rack.clients[0], switch.rack.servers[0]
    ask = Ether(src=client.mac, dst="ff:ff:ff:ff:ff:ff") / ARP(
        hwsrc=client.mac, psrc=client.address
    )
    for address, mac in [("10.0.0.1", switch.rack.switch.mac), (server.address, server.mac)]:
        port, answer = switch.send(changed(ARP, pdst=address)(ask), client)
        assert (port, answer.dst, answer.op) == (1, client.mac, 2)
        assert (answer.psrc, answer.hwsrc, answer.pdst) == (address, mac, client.address)


def test_a_one_armed_scheduler_turns_a_reply_toward_its_client(make_switch):
    switch = make_switch(deployment="one-armed")
    client, server = switch.rack.clients[1], switch.request(7, client=1)
    reply = switch.reply_packet(server, 7, client=1, load=4)
    port, packet = switch.send(reply, client)
    assert packet.original == rewritten(reply, client.mac, src="10.0.0.1", dst=client.address)
    assert (port, switch.entries(), switch.loads()[server]) == (1, [], 4)
    flooded = Ether(src=client.mac, dst="02:00:0a:00:01:01") / IP(
        src=client.address, dst="10.0.1.1"
    )
    assert switch.send(flooded, client) is None


@needs_testbed
@needs_bmv2
@pytest.mark.parametrize("policy", ["hash", "round-robin"])
def test_bmv2_and_the_builtin_switch_give_the_same_bytes_and_ports(bmv2, policy):
    from racksched import load_rack

    rack = load_rack(servers=5, clients=2, policy=policy, req_table={"slots": 8}, uplink=UPLINK)
    real, ours, rng = bmv2(rack), BuiltinHarness(rack), random.Random(policy)
    forwarded = 0
    for step, (frame, port) in enumerate(mangled_frames(ours, rng)):
        outputs = ours.outputs(frame, port)
        assert real.outputs(frame, port) == outputs, (step, frame.hex())
        forwarded += bool(outputs)
    assert real.slots() == ours.slots()
    assert 400 < forwarded < 800
