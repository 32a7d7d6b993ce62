from collections import Counter

import pytest

from racksched import load_rack
from racksched.layers import FLAG_IDLE, PacketType
from tests.support.dataplane import BuiltinHarness
from tests.support.tools import ROOT

RICH = {
    "servers": 4,
    "queues": ["short", "long"],
    "localities": [{"name": "left", "servers": ["s1", "s2"]}],
    "services": [{"name": "all"}, {"name": "few", "servers": ["s2", "s3"], "address": "10.0.0.2"}],
}


def shares(switch, count, first=1000, **fields):
    """Where one-packet requests go. Frames are patched as bytes, since Scapy is slow."""
    frame, names = bytes(switch.request_packet(0, **fields)), {}
    for server in switch.rack.servers:
        names[int(server.port)] = server.name
    ids = range(first, first + count)
    outputs = (switch.transmit(frame[:54] + n.to_bytes(4) + frame[58:], 1) for n in ids)
    return Counter(names[port] for port, _ in outputs)


@pytest.mark.parametrize(("servers", "policy"), [(3, "random"), (7, "power-of-k"), (5, "hash")])
def test_equal_loads_give_equal_shares_whatever_the_group_size(make_switch, servers, policy):
    # BMv2's draws cannot be seeded; the bound is over five standard deviations.
    counts = shares(make_switch(servers=servers, policy=policy), 1200 * servers)
    assert len(counts) == servers
    assert all(abs(count / 1200 - 1) < 0.15 for count in counts.values())


@pytest.mark.parametrize("servers", [3, 5, 7, 13, 100])
def test_over_all_draws_each_server_wins_within_5_percent_of_an_equal_share(servers):
    draws = iter(range(1 << 20))
    switch = BuiltinHarness(load_rack(servers=servers), random_bits=lambda bits: next(draws))
    rows = switch.controller.program.plan.rows
    counts = shares(switch, rows)
    assert all(abs(counts[s.name] * servers / rows - 1) < 0.05 for s in switch.rack.servers)


@pytest.mark.parametrize("k", [1, 2, 3, 5, 8])
def test_the_k_minus_1_most_loaded_servers_never_win(make_switch, k):
    switch = make_switch(servers=8, k=k)
    for number in range(1, 9):
        switch.report(f"s{number}", 300 * number)
    assert set(shares(switch, 700)) == {f"s{number}" for number in range(1, 10 - k)}


def test_a_group_smaller_than_k_repeats_candidates(make_switch):
    switch = make_switch(servers=8, k=5)
    switch.prefer("s8")
    for number in range(1, 7):
        switch.controller.drain(f"s{number}")
    assert set(shares(switch, 50)) == {"s8"}


def test_shortest_always_takes_the_least_loaded(make_switch):
    switch = make_switch(servers=5, policy="shortest")
    for number, server in enumerate(switch.rack.servers):
        switch.prefer(server.name)
        assert set(shares(switch, 20, first=100 * number)) == {server.name}


def test_round_robin_takes_turns_and_skips_a_drained_server(make_switch):
    switch = make_switch(servers=3, policy="round-robin")
    assert [switch.request(n) for n in range(6)] == ["s2", "s3", "s1"] * 2
    switch.request(0, PacketType.LATER)
    switch.controller.drain("s1")
    assert [switch.request(n) for n in range(10, 14)] == ["s3", "s2"] * 2


def test_idle_first_pops_its_stack_and_then_samples(make_switch):
    switch = make_switch(policy="idle-first")
    switch.reply("s1", 90, load=5, flags=FLAG_IDLE)
    switch.reply("s2", 91, load=9, flags=FLAG_IDLE | 0x80)
    switch.reply("s2", 92, load=9)
    switch.request(50, PacketType.LATER)
    assert [switch.request(n) for n in range(4)] == ["s2", "s1", "s1", "s1"]


def test_the_idle_stack_is_bounded(make_switch):
    switch = make_switch(policy="idle-first")
    depth = 2**switch.controller.program.plan.stack_bits - 1
    token = bytes(switch.reply_packet("s2", 1, load=9, flags=FLAG_IDLE))
    for _ in range(depth + 10):
        switch.transmit(token, 4)
    assert shares(switch, depth + 20) == {"s2": depth, "s1": 20}


def test_the_token_of_a_drained_server_is_discarded(make_switch):
    switch = make_switch(policy="idle-first")
    switch.reply("s2", 90, flags=FLAG_IDLE)
    switch.controller.drain("s2")
    assert switch.request(1) == "s1"


def test_a_hand_back_moves_the_entry_once(make_switch):
    switch = make_switch(policy="idle-first")
    switch.prefer("s1")
    assert switch.request(7) == "s1"
    switch.reply("s2", 90, load=9, flags=FLAG_IDLE)
    for _ in ("sent", "duplicated"):
        assert switch.server_reached(switch.reply("s1", 7, PacketType.HAND_BACK)) == "s2"
    assert (switch.request(7, PacketType.RETRY), switch.entries()) == ("s2", [7])


@pytest.mark.parametrize("chosen", ["s1", "s2"])
def test_a_hand_back_comes_from_the_anycast_address_so_its_sender_can_take_it(make_switch, chosen):
    switch = make_switch(policy="idle-first")
    switch.prefer("s1")
    switch.request(7)
    switch.reply(chosen, 90, load=9, flags=FLAG_IDLE)
    output = switch.reply("s1", 7, PacketType.HAND_BACK, hand_backs=1)
    assert switch.server_reached(output) == chosen
    assert output[1]["IP"].src == switch.rack.services[0].address


def test_each_queue_has_its_own_loads(make_switch):
    switch = make_switch(**RICH)
    switch.report("s1", 9, queue=0)
    switch.report("s2", 9, queue=1)
    assert set(shares(switch, 20, locality=1, queue=0)) == {"s2"}
    assert set(shares(switch, 20, first=0, locality=1, queue=1)) == {"s1"}
    assert switch.loads("long") == {"s1": 0, "s2": 9, "s3": 0, "s4": 0}


@pytest.mark.parametrize("kind", list(PacketType)[:3], ids=lambda kind: kind.name)
def test_a_request_never_leaves_its_group_even_on_the_fallback(make_switch, kind):
    switch = make_switch(**RICH, policy="idle-first", req_table={"slots": 8})
    for _ in range(5):
        switch.reply("s4", 1, flags=FLAG_IDLE)
        switch.reply("s4", 1, flags=FLAG_IDLE, locality=1)
    assert set(shares(switch, 60, type=kind, locality=1)) == {"s1", "s2"}
    assert set(shares(switch, 60, type=kind, service=1)) == {"s2", "s3"}
    assert set(shares(switch, 60, type=kind, service=1, locality=1)) == {"s2"}


def test_each_service_answers_from_its_own_address(make_switch):
    switch = make_switch(**RICH)
    sources = [switch.reply("s2", 1, service=service)[1].payload.src for service in (0, 1)]
    assert sources == ["10.0.0.1", "10.0.0.2"]


def test_an_empty_group_drops_and_counts(make_switch):
    switch = make_switch()
    server = switch.request(1)
    for name in ("s1", "s2"):
        switch.controller.drain(name)
    assert [switch.request(2), switch.request(3, PacketType.RETRY)] == [None, None]
    assert switch.request(1, PacketType.LATER) == server
    assert switch.controller.status()["no_server"] == 2


def test_minimum_tracking_keeps_only_the_least_report(make_switch):
    switch = make_switch(servers=3, tracking="minimum")
    picks = []
    for number, (server, load) in enumerate(
        [("s2", 5), ("s3", 6), ("s1", 4), ("s1", 8), ("s3", 7)]
    ):
        switch.report(server, load)
        picks.append(switch.request(number))
    assert picks == ["s2", "s2", "s1", "s1", "s3"]


def test_proactive_tracking_counts_requests_up_and_replies_down(make_switch):
    switch = make_switch(tracking="proactive")
    assert shares(switch, 6) == {"s1": 3, "s2": 3}
    switch.request(1000, PacketType.LATER)
    switch.reply("s1", 1000, PacketType.REPLY_KEEP, load=50)
    assert switch.loads() == {"s1": 3, "s2": 3}
    for _ in range(4):
        switch.reply("s1", 1000, load=50)
    assert switch.loads() == {"s1": 0, "s2": 3}


def test_the_example_custom_policy_keeps_its_first_candidate_until_that_is_busy(make_switch):
    switch = make_switch(custom_select=ROOT / "examples/threshold.p4.j2")
    switch.report("s1", 6)
    assert set(shares(switch, 60)) == {"s1", "s2"}
    switch.report("s1", 7)
    assert set(shares(switch, 60, first=0)) == {"s2"}


def hand_back(switch, sender, to, count):
    switch.prefer(to)
    return switch.server_reached(switch.reply(sender, 7, PacketType.HAND_BACK, hand_backs=count))


def test_a_repeated_hand_back_moves_nothing_though_the_request_has_come_back(make_switch):
    switch = make_switch(policy="idle-first")
    switch.prefer("s1")
    switch.request(7)
    assert [hand_back(switch, "s1", to, 1) for to in ("s1", "s2")] == ["s1", "s1"]
    assert [hand_back(switch, "s1", "s2", 2), hand_back(switch, "s2", "s1", 3)] == ["s2", "s1"]
    assert [hand_back(switch, "s1", "s2", 2), hand_back(switch, "s2", "s2", 4)] == ["s1", "s1"]
    assert [slot.server for slot in switch.slots()] == [1]


@pytest.mark.parametrize(("first", "second"), [("s1", "s2"), ("s2", "s1")])
def test_a_retry_that_crossed_a_hand_back_follows_even_a_freed_entry(make_switch, first, second):
    switch = make_switch(policy="idle-first")
    switch.prefer(first)
    switch.request(7)
    assert hand_back(switch, first, second, 1) == second
    switch.reply(second, 7)
    assert (hand_back(switch, first, first, 1), switch.entries()) == (second, [])
