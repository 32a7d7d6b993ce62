"""DNS and plain UDP, on a top-of-rack switch and on a host."""

import random
from collections import Counter

import pytest
from scapy.layers.inet import ICMP, IP, UDP, fragment
from scapy.layers.l2 import Ether

from tests.support.stock import DEPLOYMENTS, DNS, ON_SOFTWARE, Stock, dns_message
from tests.support.tools import ROOT

pytestmark = ON_SOFTWARE
MEMCACHED = {"speaks": "udp", "l4_port": 11211, "request_id": {"offset": 0, "bytes": 2}}


@pytest.fixture(params=DEPLOYMENTS)
def make(request, make_switch):
    def make(service=DNS, **keys):
        return Stock(make_switch(**DEPLOYMENTS[request.param] | keys, services=[service]))

    return make


def test_a_query_is_answered_from_the_anycast_address_and_counted_meanwhile(make):
    dns = make()
    arrival = dns.query(7)
    assert bytes(arrival.packet[UDP].payload) == dns_message(7)
    assert dns.counts()[arrival.server] == dns.total() == 1
    answer = dns.answer(arrival)
    assert (answer[IP].dst, answer.sport, answer.dport) == (dns.address, 53, 40000)
    assert dns.total() == 0 and dns.harness.slots() == []


def test_a_and_aaaa_queries_from_one_socket_are_two_requests(make):
    dns = make()
    first, second = dns.query(1), dns.query(2)
    assert first.server != second.server
    assert bytes(dns.answer(second)[UDP].payload) == dns_message(2, True)
    assert dns.counts() == {first.server: 1, second.server: 0}
    assert bytes(dns.answer(first)[UDP].payload) == dns_message(1, True)


def test_a_repeated_query_and_its_two_answers_are_counted_once(make):
    dns = make()
    first, again = dns.query(1), dns.query(1)
    assert again.server == first.server and dns.total() == 1
    assert dns.answer(first) and dns.total() == 0
    assert dns.answer(again) and dns.total() == 0
    assert dns.harness.slots() == []
    assert dns.harness.events()["retry"] == 1


def test_each_query_goes_to_the_server_with_the_least_outstanding(make):
    dns = make(servers=Stock.servers(5))
    for id in range(20):
        dns.query(id)
    assert set(dns.counts().values()) == {4}


@pytest.mark.parametrize("policy", ["least-outstanding", "round-robin", "random", "hash"])
def test_workers_are_a_servers_weight(make, policy):
    dns = make(policy=policy, workers=[1, 3])
    reached = Counter(dns.query(id).server for id in range(120))
    margin = 1 if policy in ("least-outstanding", "round-robin") else 15
    assert abs(reached["s1"] - 30) <= margin


@pytest.mark.parametrize("policy", ["power-of-k", str(ROOT / "examples/last-idle.p4.j2")])
def test_a_server_that_is_stuck_gets_no_more_queries(make, policy):
    dns = make(policy=policy)
    stuck = dns.query(0).server
    for id in range(1, 12):
        arrival = dns.query(id)
        assert arrival.server != stuck
        dns.answer(arrival)


def test_lost_requests_stop_counting_as_new_ones_come(make):
    dns = make(workers=1)
    lost = [dns.query(id) for id in range(6)]
    for id in range(100, 228):
        dns.answer(dns.query(id))
    assert dns.total() == 0
    # Their answers may yet come, and must not be counted out a second time.
    assert all(dns.answer(arrival) for arrival in lost)
    assert dns.total() == 0


def test_every_count_returns_to_zero_after_loss_duplicates_and_silence(make):
    dns, rng = make(req_table={"slots": 64}), random.Random(1)
    waiting = []
    for _ in range(150):
        waiting.append(dns.query(rng.randrange(40), rng.choice([40000, 40001])))
        rng.shuffle(waiting)
        if len(waiting) > 8:
            arrival = waiting.pop()
            for _ in range(rng.choice([0, 1, 1, 1, 2])):
                dns.answer(arrival)
    assert dns.total() > 0
    dns.sweep_for(2 * dns.rack.timing.max_age)
    assert dns.total() == 0 and dns.harness.slots() == []


def test_a_client_that_keeps_its_port_is_not_held_to_a_server_that_is_out(make):
    ntp = make({"speaks": "udp", "l4_port": 123})
    first = ntp.datagram(b"time?", port=123)
    assert ntp.datagram(b"time?", port=123).server == first.server
    ntp.harness.controller.drain(first.server)
    second = ntp.datagram(b"time?", port=123)
    assert ntp.counts() == {first.server: 0, second.server: 1}
    assert ntp.answer(second, b"noon").dport == 123


def test_every_datagram_of_a_long_reply_reaches_the_client(make):
    cache = make(MEMCACHED)
    arrival = cache.datagram(b"\0\7get")
    for part in range(3):
        assert cache.answer(arrival, b"\0\7" + bytes([part])).dport == 40000
    assert cache.total() == 0


def test_an_id_may_be_long_and_deep_in_the_payload(make):
    service = make({"speaks": "udp", "l4_port": 99, "request_id": {"offset": 24, "bytes": 8}})
    ids = [b"A0000000", b"0000000A", b"00000000"]
    arrivals = [service.datagram(b"x" * 24 + id) for id in ids]
    assert service.total() == 3
    assert service.answer(arrivals[1], b"y" * 24 + ids[1] + b"more")
    assert service.total() == 2


def test_a_full_table_falls_back_to_the_hash(make):
    dns = make(req_table={"slots": 2, "stages": 1})
    ids = random.Random(1).sample(range(65536), 12)
    arrivals = [dns.query(id) for id in ids]
    assert dns.total() == 2 and dns.harness.events()["overflow"] == 10
    assert [dns.query(id).server for id in ids] == [each.server for each in arrivals]
    assert all(dns.answer(arrival).dport == 40000 for arrival in arrivals)


def test_a_server_may_have_its_own_port(make):
    dns = make(servers=[each | {"l4_port": 5353} for each in Stock.servers(2)])
    arrival = dns.query(1)
    assert (arrival.packet.dport, dns.answer(arrival).sport) == (5353, 53)


@pytest.mark.parametrize(
    "layers",
    [
        UDP(dport=53),
        UDP(dport=53) / bytes(11),
        UDP(dport=53, len=12) / bytes(18),
        UDP(dport=53, len=400) / dns_message(1),
        UDP(dport=53) / dns_message(1, is_response=True),
    ],
    ids=["empty", "short", "short and padded", "cut off", "a response"],
)
def test_a_malformed_query_is_dropped_and_counted(make, layers):
    dns = make()
    assert dns.send(dns.frame(layers)) is None
    assert dns.harness.events()["malformed"] == 1 and dns.total() == 0


def test_a_fragmented_answer_reaches_the_client_whole(make):
    dns = make()
    arrival = dns.query(1)
    payload = dns_message(1, True) + bytes(range(256)) * 12
    whole = dns.frame_back(arrival, UDP(sport=53, dport=arrival.packet.sport) / payload)
    first, *later = fragment(Ether(bytes(whole)), 1400)
    received = {each[IP].frag: each for each in dns.each_back(arrival, [first, *later[::-1]])}
    assert {each[IP].dst for each in received.values()} == {dns.address}
    expected = IP(src=dns.service.address, dst=dns.address) / UDP(sport=53, dport=40000) / payload
    joined = b"".join(bytes(received[offset][IP].payload) for offset in sorted(received))
    assert joined == bytes(IP(bytes(expected)).payload)
    assert dns.total() == 0


def test_a_fragmented_request_reaches_one_server(make):
    cache = make(MEMCACHED)
    whole = cache.frame(UDP(sport=40000, dport=11211) / (b"\0\7" + bytes(4000)))
    reached = {cache.send(piece).server for piece in fragment(Ether(bytes(whole)), 1400)}
    assert len(reached) == 1 and cache.total() == 1


def test_port_unreachable_ends_the_request_and_reaches_the_client_as_its_own(make):
    dns = make()
    arrival = dns.query(1)
    error = ICMP(type=3, code=3) / bytes(arrival.packet[IP])
    received = dns.send_back(arrival, dns.frame_back(arrival, error))
    quoted = received[ICMP].payload
    assert (quoted.src, quoted.sport) == (dns.address, 40000)
    assert (quoted.dst, quoted.dport) == (dns.service.address, 53)
    assert dns.total() == 0
    assert dns.results(arrival.server)["failed"] == 1


def test_two_services_keep_their_requests_apart(make_switch):
    services = [DNS, DNS | {"name": "other", "l4_port": 5353}]
    harness = make_switch(services=services)
    first, second = Stock(harness, 0), Stock(harness, 1)
    arrival = first.query(1)
    second.query(1)
    first.answer(arrival)
    assert (first.total(), second.total()) == (0, 1)


@pytest.mark.parametrize("policy", ["least-outstanding", "power-of-k", "idle-first"])
def test_one_rack_mixes_stock_services_with_our_own(make_switch, policy):
    harness = make_switch(services=[{"name": "own"}, DNS], policy=policy)
    dns = Stock(harness, 1)
    harness.prefer("s2")
    assert harness.request(1) == "s2"
    # These come from the port of the other service, which must not confuse the parser.
    queries = [dns.query(id, port=7420) for id in (1, 2)]
    assert {each.server for each in queries} == {"s1", "s2"}
    assert all(dns.answer(each).dport == 7420 for each in queries)
    assert harness.reply("s2", 1)[1][IP].src == dns.service.address
    assert harness.slots() == []


def test_a_client_can_still_ask_one_server_by_its_own_address(make_switch):
    dns = Stock(make_switch(services=[DNS]))
    server = dns.rack.server("s1")
    query = Ether(src=dns.client.mac, dst=server.mac) / IP(src=dns.address, dst=server.address)
    query /= UDP(sport=40000, dport=53) / dns_message(1)
    assert bytes(dns.harness.send(query, dns.client)[1]) == bytes(query)
    answer = Ether(src=server.mac, dst=dns.client.mac) / IP(src=server.address, dst=dns.address)
    answer /= UDP(sport=53, dport=40000) / dns_message(1, True)
    assert bytes(dns.harness.send(answer, server)[1]) == bytes(answer)


def test_only_the_server_itself_can_end_its_request(make_switch):
    dns = Stock(make_switch(services=[DNS]))
    arrival = dns.query(1)
    forged = dns.frame_back(arrival, UDP(sport=53, dport=40000) / dns_message(1, True))
    _, passed = dns.harness.send(forged, dns.rack.clients[1])
    assert passed[IP].src != dns.service.address and dns.total() == 1


def test_a_socket_that_asked_a_server_directly_can_then_ask_the_service(make_switch):
    cache = Stock(make_switch(services=[MEMCACHED], servers=1))
    direct = cache.frame(UDP(sport=40000, dport=11211) / b"\0\1get")
    direct[IP].dst = cache.rack.server("s1").address
    cache.harness.send(direct, cache.client)
    arrival = cache.datagram(b"\0\2get")
    assert all(cache.answer(arrival, b"\0\2part") for _ in range(2))


def test_a_servers_own_query_from_its_services_port_is_ordinary_traffic(make_switch):
    dns = Stock(make_switch(services=[DNS]))
    server = dns.rack.server("s1")
    query = Ether(src=server.mac, dst=dns.client.mac) / IP(src=server.address, dst=dns.address)
    query /= UDP(sport=53, dport=53) / dns_message(1)
    assert bytes(dns.harness.send(query, server)[1]) == bytes(query)
