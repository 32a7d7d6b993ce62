"""What only the host deployment does: sharing an interface, and translating ports."""

import pytest
from scapy.layers.inet import ICMP, IP, TCP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import ARP, Dot1Q, Ether

from racksched.codegen.contract import KERNEL_PORT
from racksched.layers import PacketType, RackSched
from tests.support.stock import (
    DNS,
    HOST,
    HOST_MAC,
    ON_SOFTWARE,
    ROUTER_MAC,
    WEB,
    Stock,
    dns_message,
)

pytestmark = ON_SOFTWARE
ANYCAST, SERVER = HOST["anycast"], HOST["servers"][0]["address"]
ONE_SERVER = HOST | {"servers": Stock.servers(1)}


def test_whatever_is_not_the_services_goes_to_the_kernel_untouched(make_switch):
    harness = make_switch(**HOST, services=[DNS])
    to_us = IP(src="198.51.100.7", dst=ANYCAST)
    from_server = IP(src=SERVER, dst=ANYCAST)
    for layers in (
        ARP(pdst=ANYCAST, psrc=SERVER, hwsrc=ROUTER_MAC),
        IPv6(src="2001:db8::1", dst="2001:db8::2") / UDP(dport=53),
        Dot1Q(vlan=5) / to_us / UDP(dport=53) / dns_message(1),
        to_us / ICMP(),
        to_us / ICMP(type=3, code=4) / IP(src=ANYCAST, dst="198.51.100.7") / TCP(sport=22),
        to_us / TCP(dport=22),
        to_us / UDP(dport=123) / b"x",
        to_us / UDP(sport=53, dport=20000) / dns_message(1, True),
        IP(src="198.51.100.7", dst=ANYCAST, frag=10, proto=17) / bytes(8),
        IP(src="198.51.100.7", dst="192.0.2.1") / UDP(dport=53) / dns_message(1),
        from_server / UDP(sport=53, dport=45000) / dns_message(1, True),
        from_server / TCP(sport=53, dport=45000, flags="SA"),
        IP(src=SERVER, dst="192.0.2.1") / UDP(sport=53, dport=20000) / dns_message(1, True),
    ):
        frame = bytes(Ether(src=ROUTER_MAC, dst=HOST_MAC) / layers)
        assert harness.transmit(frame, 1) == (KERNEL_PORT, frame), layers.summary()


def test_clients_with_the_same_port_and_id_each_get_their_own_answer(make_switch):
    dns = Stock(make_switch(**ONE_SERVER, services=[DNS]))
    clients = [f"198.51.100.{number}" for number in range(1, 6)]
    arrivals = [dns.query(7, address=client) for client in clients]
    assert [dns.answer(arrival)[IP].dst for arrival in arrivals] == clients


def test_a_late_answer_that_meets_a_reused_slot_goes_to_its_own_client(make_switch):
    dns = Stock(make_switch(**ONE_SERVER, services=[DNS], req_table={"slots": 2, "stages": 1}))
    late = dns.query(7, address="198.51.100.1")
    dns.sweep_for(2 * dns.rack.timing.max_age)
    for number in range(2, 10):
        dns.query(7, address=f"198.51.100.{number}")
    assert len(dns.harness.slots()) == 2
    assert dns.answer(late)[IP].dst == "198.51.100.1"
    assert dns.total() == 2


def test_a_late_answer_that_meets_a_reused_port_is_dropped(make_switch):
    dns = Stock(make_switch(**ONE_SERVER, services=[DNS], translated_ports="2000-2000"))
    late = dns.query(7, address="198.51.100.1")
    dns.answer(late)
    current = dns.query(8, address="198.51.100.2")
    assert dns.answer(late) is None and dns.harness.events()["unmatched"] == 1
    assert dns.answer(current)[IP].dst == "198.51.100.2"


def test_a_port_is_held_until_every_copy_of_a_request_is_answered(make_switch):
    ntp = Stock(
        make_switch(**ONE_SERVER, services=[{"speaks": "udp"}], translated_ports="2000-2001")
    )
    slow = [ntp.datagram(b"?", address="198.51.100.1") for _ in range(2)]
    ntp.answer(slow[0], b"!")
    for number in range(2, 6):
        ntp.answer(ntp.datagram(b"?", address=f"198.51.100.{number}"), b"!")
    assert ntp.answer(slow[1], b"!")[IP].dst == "198.51.100.1"
    assert ntp.harness.slots() == []


def test_another_server_cannot_answer_on_a_port(make_switch):
    dns = Stock(make_switch(**HOST, services=[DNS]))
    first, second = dns.query(7, port=1111), dns.query(7, port=2222)
    second.packet[UDP].sport = first.packet.sport
    assert dns.answer(second) is None


def test_with_every_port_taken_a_request_is_dropped_until_one_is_free(make_switch):
    web = Stock(make_switch(**HOST, services=[WEB], translated_ports="2000-2002"))
    syns = [web.connect(port) for port in (1, 2, 3)]
    assert web.segment("S", 4) is None
    assert web.harness.events()["no_port"] == 1 and web.total() == len(web.harness.slots()) == 3
    web.segment_back(syns[1], "R")
    assert web.connect(4).packet.sport == syns[1].packet.sport


def test_a_syn_that_meets_time_wait_is_repeated_by_the_same_way(make_switch):
    web = Stock(make_switch(**HOST, services=[WEB]))
    syn = web.segment("S")
    assert web.segment_back(syn, "A")
    ways = {(each.server, each.packet.sport) for each in (syn, web.segment("R"), web.connect())}
    assert len(ways) == 1 and web.total() == 1


def test_a_connection_follows_its_router_to_a_new_mac_address(make_switch):
    web = Stock(make_switch(**HOST, services=[WEB]))
    syn = web.connect()
    web.client_mac = "02:00:00:00:aa:99"
    web.segment("A")
    assert web.segment_back(syn, "A").dst == web.client_mac


@pytest.mark.parametrize("policy", ["power-of-k", "idle-first", "least-outstanding"])
def test_our_own_protocol_is_translated_too(make_switch, policy):
    own = Stock(make_switch(**HOST, policy=policy))
    own.harness.prefer("s2")
    first = own.datagram(RackSched(request_id=5, packet_count=2))
    own.harness.prefer("s1")
    later = own.datagram(RackSched(request_id=5, type=PacketType.LATER))
    assert (later.server, later.packet.sport) == ("s2", first.packet.sport)

    assert own.answer(first, RackSched(request_id=6, type=PacketType.REPLY)) is None
    reply = own.answer(first, RackSched(request_id=5, type=PacketType.REPLY))
    assert (reply[IP].dst, reply.dport) == (own.address, 40000) and own.harness.slots() == []
    retry = own.datagram(RackSched(request_id=5, type=PacketType.RETRY))
    assert retry.server == "s2"
    assert own.answer(retry, RackSched(request_id=5, type=PacketType.REPLY)).dport == 40000


def test_a_request_that_is_handed_back_is_answered_by_its_next_server(make_switch):
    own = Stock(make_switch(**HOST, policy="idle-first"))
    own.harness.prefer("s1")
    first = own.datagram(RackSched(request_id=5))
    own.harness.prefer("s2")
    moved = own.harness.reply("s1", 5, PacketType.HAND_BACK, hand_backs=1)
    assert own.harness.server_reached(moved) == "s2"
    first.packet[IP].dst = own.rack.server("s2").address
    assert own.answer(first, RackSched(request_id=5, type=PacketType.REPLY)).dport == 40000


def test_a_connection_is_counted_even_if_its_reset_of_time_wait_came_late(make_switch):
    web = Stock(make_switch(**HOST, services=[WEB]))
    syn = web.segment("S")
    web.segment("R")
    web.segment_back(syn, "SA")
    web.segment("A")
    assert web.total() == 1
    web.segment("R")
    assert web.total() == 0


def test_a_flood_of_syns_leaves_datagrams_their_ports(make_switch):
    dns = Stock(make_switch(**HOST, services=[DNS], translated_ports="2000-2007"))
    assert sum(dns.segment("S", port) is not None for port in range(1, 12)) == 7
    assert dns.answer(dns.query(1)).dport == 40000


def test_a_stray_segment_takes_no_port_from_a_connection_that_has_just_ended(make_switch):
    web = Stock(make_switch(**HOST, services=[WEB], translated_ports="2000-2001"))
    syn = web.connect()
    web.segment("R")
    assert [web.segment("A", port) for port in range(1, 5)] == [None] * 4
    assert web.segment_back(syn, "PA").dport == 40000


def test_a_freed_port_rests_even_when_all_the_others_are_wanted(make_switch):
    keys = ONE_SERVER | {"translated_ports": "2000-2015"}
    udp = Stock(make_switch(**keys, services=[{"speaks": "udp"}]))
    first = udp.datagram(b"?", port=1)
    for port in range(2, 20):
        udp.datagram(b"?", port)
    udp.answer(first, b"part one")
    assert udp.datagram(b"?", port=99)
    assert udp.answer(first, b"part two").dport == 1
