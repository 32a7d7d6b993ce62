"""As much of stock services as a Tofino runs, in its own text."""

import random

import pytest
from scapy.layers.inet import IP, UDP

from racksched import InputError, load_rack
from racksched.codegen.generate import generate
from tests.support.stock import DNS, WEB, Stock
from tests.support.tools import ROOT, in_full

on_tofino = pytest.mark.parametrize("make_switch", ["tofino", *in_full("tofino2")], indirect=True)
SMALL = {"req_table": {"slots": 64}}


@on_tofino
def test_each_query_goes_to_the_least_busy_of_four_and_is_counted_until_its_answer(make_switch):
    dns = Stock(make_switch(services=[DNS], servers=4, req_table={"slots": 1024}))
    arrivals = [dns.query(id) for id in range(12)]
    assert set(dns.counts().values()) == {3}
    assert all(dns.answer(arrival).dport == 40000 for arrival in arrivals)
    assert dns.total() == 0 and dns.harness.slots() == []


@on_tofino
def test_counts_return_to_zero_after_loss_duplicates_and_a_sweep(make_switch):
    dns, rng = Stock(make_switch(services=[DNS], **SMALL)), random.Random(1)
    waiting = []
    for _ in range(150):
        waiting.append(dns.query(rng.randrange(20)))
        rng.shuffle(waiting)
        if len(waiting) > 8:
            arrival = waiting.pop()
            for _ in range(rng.choice([0, 1, 1, 2])):
                assert dns.answer(arrival)
    assert dns.total() == len({slot.request_id for slot in dns.harness.slots()}) > 0
    dns.sweep_for(2 * dns.rack.timing.max_age)
    assert dns.total() == 0 and dns.harness.slots() == []


@on_tofino
def test_dns_over_tcp_keeps_to_one_server(make_switch):
    dns = Stock(make_switch(services=[DNS], **SMALL))
    assert len({dns.connect(port).server for port in range(40000, 40016)}) == 2


@on_tofino
@pytest.mark.parametrize("policy", ["round-robin", "random", "hash", "power-of-k"])
@pytest.mark.parametrize("id", [{}, {"request_id": {"offset": 3, "bytes": 1}}])
def test_other_datagrams_and_policies_work_too(make_switch, policy, id):
    service = {"speaks": "udp", "l4_port": 99} | id
    udp = Stock(make_switch(services=[service], policy=policy, **SMALL))
    arrivals = [udp.datagram(b"abcd", port) for port in range(40000, 40008)]
    assert len({arrival.server for arrival in arrivals}) == 2
    assert all(udp.answer(arrival, b"wxyd") for arrival in arrivals)
    assert udp.harness.slots() == []


@on_tofino
def test_a_malformed_query_is_rejected_and_a_probes_answer_is_the_controllers(make_switch):
    dns = Stock(make_switch(services=[DNS], **SMALL))
    assert dns.datagram(b"x") is None and dns.harness.events()["rejected"] == 1
    answer = dns.frame(UDP(sport=53, dport=5000) / b"anything")
    answer[IP].src = dns.rack.server("s1").address
    assert dns.harness.send(answer, dns.rack.server("s1"))[0] == dns.harness.device.ports.cpu


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"services": [WEB]}, "several accesses to one register"),
        ({"services": [DNS, {"name": "own"}]}, "own protocol"),
        ({"services": [DNS, {"name": "time", "speaks": "udp"}]}, "one kind of key"),
        ({"services": [{"speaks": "udp", "request_id": {"bytes": 4}}]}, "ID of 2 bytes"),
        ({"workers": [1, 2]}, "plain counts"),
        ({"servers": [{"l4_port": 5353}]}, "does not translate ports"),
        ({"policy": str(ROOT / "examples/last-idle.p4.j2")}, "built-in policy"),
        ({"deployment": "host", "anycast": "192.0.2.1", "servers": Stock.servers(1)}, "in Linux"),
    ],
)
def test_the_rest_is_refused_with_the_reason(keys, reason):
    with pytest.raises(InputError, match=reason):
        generate(load_rack(**{"servers": 2, "services": [DNS]} | keys), "tofino")
