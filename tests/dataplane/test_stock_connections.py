"""TCP between two kernels, on a top-of-rack switch and on a host."""

import pytest
from scapy.layers.inet import ICMP, IP, TCP

from tests.support.stock import DEPLOYMENTS, DNS, ON_SOFTWARE, WEB, Stock

pytestmark = ON_SOFTWARE


@pytest.fixture(params=DEPLOYMENTS)
def make(request, make_switch):
    def make(service=WEB, **keys):
        return Stock(make_switch(**DEPLOYMENTS[request.param] | keys, services=[service]))

    return make


def close(web, syn, port=40000):
    web.segment("FA", port)
    web.segment_back(syn, "FA")


def test_a_connection_is_counted_from_its_syn_to_its_second_fin(make):
    web = make()
    syn = web.connect()
    assert web.counts()[syn.server] == web.total() == 1
    assert web.segment("FA").server == syn.server
    # Half closed, it still carries the server's data, and still counts.
    assert web.segment_back(syn, "PA") and web.total() == 1
    assert web.segment_back(syn, "FA") and web.total() == 0
    assert web.harness.slots() == []


def test_the_last_ack_and_repeated_fins_still_arrive(make):
    web = make()
    for port in range(40000, 40008):
        syn = web.connect(port)
        close(web, syn, port)
        for flags in ("A", "FA"):
            last = web.segment(flags, port)
            assert (last.server, last.packet.sport) == (syn.server, syn.packet.sport)
        assert web.segment_back(syn, "FA").dport == port
    assert web.total() == 0


def test_options_and_congestion_flags_pass_untouched(make):
    options = [("MSS", 1460), ("SAckOK", b""), ("Timestamp", (1, 0)), ("NOP", None), ("WScale", 7)]
    syn = make().segment("SEC", options=options)
    assert (syn.packet[TCP].options, syn.packet[TCP].flags) == (options, "SEC")


def test_a_repeated_syn_reaches_the_same_server_and_counts_once(make):
    web = make()
    syns = [web.segment("S") for _ in range(4)]
    assert len({(each.server, each.packet.sport) for each in syns}) == 1
    assert web.total() == 1


def test_a_port_that_is_reused_at_once_is_scheduled_afresh(make):
    web = make()
    old = web.connect()
    close(web, old)
    web.harness.controller.drain(old.server)
    new = web.connect()
    assert web.counts() == {old.server: 0, new.server: 1}
    # The old server has not seen its last ACK, and what it repeats says nothing of the new one.
    web.segment_back(old, "FA")
    web.segment_back(old, "R")
    assert web.total() == 1 and web.segment("A").server == new.server


def test_a_port_that_is_reused_while_half_closed_needs_two_more_fins(make):
    web = make()
    web.connect()
    web.segment("FA")
    syn = web.connect()
    web.segment_back(syn, "FA")
    assert web.total() == 1


@pytest.mark.parametrize("side", ["client", "server"])
@pytest.mark.parametrize("established", [False, True])
def test_a_reset_is_counted_once(make, side, established):
    web = make(servers=Stock.servers(1))
    web.connect(50000)
    syn = web.connect() if established else web.segment("S")
    for _ in range(2):
        assert web.segment("R") if side == "client" else web.segment_back(syn, "RA")
        assert web.total() == 1
    assert web.results("s1")["failed"] == (side == "server" and not established)


def test_an_idle_connection_outlives_sweeps_a_drain_and_a_new_server(make):
    web = make(servers=Stock.servers(3))
    controller = web.harness.controller
    controller.drain("s3")
    syn = web.connect()
    controller.drain(syn.server)
    controller.add("s3")
    web.sweep_for(3 * web.rack.timing.max_age)
    later = web.segment("PA")
    assert (later.server, later.packet.sport) == (syn.server, syn.packet.sport)
    assert web.segment("S").server == syn.server, "a late copy of its SYN must not move it"
    assert web.segment_back(syn, "PA") and web.counts()[syn.server] == 1


def test_only_a_connection_that_stays_silent_is_forgotten_after_its_idle_timeout(make):
    web = make(WEB | {"idle_timeout": "60s"})
    silent, busy = web.connect(40000), web.connect(40001)
    for _ in range(5):
        web.segment("A", 40001)
        web.sweep_for(20)
    assert web.counts() == {silent.server: 0, busy.server: 1}


def test_a_flood_of_syns_evicts_no_connection_and_is_soon_forgotten(make):
    web = make(workers=1, req_table={"slots": 256})
    live = {port: web.connect(port) for port in range(40000, 40004)}
    for port in range(2000, 2300):
        web.segment("S", port)
    assert web.total() <= len(live) + 128, "only the window's worth of SYNs is counted"
    assert all(web.segment("A", port).server == syn.server for port, syn in live.items())
    web.sweep_for(2 * web.rack.timing.max_age)
    assert web.counts() == {"s1": 2, "s2": 2}


def test_a_handshake_that_outlasts_the_window_is_counted_when_it_completes(make):
    web = make(workers=1)
    slow = web.segment("S")
    for port in range(2000, 2128):
        web.segment_back(web.segment("S", port), "RA")
    assert web.total() == 0
    web.segment_back(slow, "SA")
    web.segment("A")
    assert web.total() == 1
    close(web, slow)
    assert web.total() == 0


def test_fragmentation_needed_reaches_the_server_of_the_connection_that_it_quotes(make):
    web = make(servers=[each | {"l4_port": 8080} for each in Stock.servers(4)])
    for port in range(40000, 40004):
        syn = web.connect(port)
        too_big = bytes(web.segment_back(syn, "PA")[IP])[:28]
        error = ICMP(type=3, code=4, nexthopmtu=1280) / too_big
        arrival = web.send(web.frame(error, address="203.0.113.1"))
        quoted, seen = arrival.packet[ICMP].payload, syn.packet[IP]
        assert arrival.server == syn.server and arrival.packet[ICMP].nexthopmtu == 1280
        assert (quoted.src, quoted.sport) == (seen.dst, 8080)
        assert (quoted.dst, quoted.dport) == (seen.src, seen.sport)
    assert web.total() == 4


@pytest.mark.parametrize(
    "layers",
    [TCP(dport=80, flags=flags) for flags in ("", "SF", "SR", "SA", "FPU")]
    + [TCP(dport=80, dataofs=4)],
    ids=["no flags", "SYN+FIN", "SYN+RST", "SYN+ACK", "FIN alone", "short header"],
)
def test_a_malformed_segment_is_dropped_and_counted(make, layers):
    web = make()
    assert web.send(web.frame(layers)) is None
    assert web.harness.events()["malformed"] == 1 and web.total() == 0


def test_a_dns_service_takes_tcp_on_its_port_too(make):
    dns = make(DNS)
    syn, query = dns.connect(), dns.query(0)
    assert dns.total() == 2
    assert dns.answer(query) and dns.segment("PA").server == syn.server
    assert dns.total() == 1


def test_a_drain_breaks_no_handshake_that_the_server_has_answered(make):
    web = make()
    syn = web.segment("S")
    web.segment_back(syn, "SA")
    web.harness.controller.drain(syn.server)
    assert [web.segment(flags).server for flags in ("S", "A")] == [syn.server] * 2


def test_a_handshake_lives_while_its_server_repeats_the_syn_ack(make):
    web = make()
    syn = web.segment("S")
    for _ in range(3):
        web.segment_back(syn, "SA")
        web.sweep_for(0.8 * web.rack.timing.max_age)
    web.segment("A")
    assert web.counts()[syn.server] == 1


def test_a_half_closed_download_keeps_its_entry_until_its_end_is_acknowledged(make):
    web = make()
    syn = web.connect()
    web.segment("FA", ack=1000)
    web.segment_back(syn, "FA", b"the end", seq=5000)
    web.segment("A", ack=3000)
    assert web.total() == 0 and len(web.harness.slots()) == 1
    assert web.segment("A", ack=5008).server == syn.server
    assert web.harness.slots() == []
