import random

import pytest

from racksched.layers import PacketType
from tests.support.model import Model

FIRST, LATER, RETRY, REPLY, REPLY_KEEP = list(PacketType)[:5]


@pytest.fixture
def switch(make_switch):
    """Two servers, both always sampled, and a table of 4 + 2 + 2 slots."""
    return make_switch(req_table={"slots": 8})


def other(server):
    return {"s1": "s2", "s2": "s1"}[server]


def start_off_the_hash(switch, request_id):
    """Send a first packet to the server that the fallback would not choose."""
    server = other(Model(switch).fallback((1, request_id)))
    switch.prefer(server)
    assert switch.request(request_id) == server
    switch.prefer(other(server))
    return server


@pytest.mark.parametrize("kind", [LATER, RETRY, FIRST], ids=lambda kind: kind.name)
def test_packets_follow_the_first_though_the_loads_have_changed(switch, kind):
    server = start_off_the_hash(switch, 7)
    assert switch.request(7, kind) == server
    assert switch.entries() == [7]


def test_a_reply_frees_the_entry_and_a_keeping_reply_does_not(switch):
    server = switch.request(7)
    switch.reply(server, 7, REPLY_KEEP, load=3)
    assert (switch.entries(), switch.loads()[server]) == ([7], 3)
    switch.reply(server, 7, load=2)
    assert (switch.entries(), switch.loads()[server]) == ([], 2)


def test_collisions_fill_every_stage_and_then_overflow_to_the_hash(switch):
    model = Model(switch)
    *placed, overflowing = model.colliding(4)
    servers = [start_off_the_hash(switch, request_id) for request_id in placed]
    assert [(slot.stage, slot.request_id) for slot in switch.slots()] == list(enumerate(placed, 1))
    assert [switch.request(request_id, LATER) for request_id in placed] == servers

    hashed = model.fallback((1, overflowing))
    switch.prefer(other(hashed))
    assert [switch.request(overflowing, kind) for kind in (FIRST, LATER, RETRY)] == [hashed] * 3
    assert switch.events()["overflow"] == 1
    switch.reply(servers[0], placed[0], load=9 * (servers[0] == hashed))
    assert switch.request(overflowing, LATER) == hashed


@pytest.mark.parametrize("kind", [RETRY, FIRST, LATER], ids=lambda kind: kind.name)
def test_a_request_keeps_its_server_after_an_earlier_stage_frees(switch, kind):
    blocker, request_id = Model(switch).colliding(2)
    blocked_at = switch.request(blocker)
    server = start_off_the_hash(switch, request_id)
    switch.reply(blocked_at, blocker)
    switch.prefer(other(server))
    assert [switch.request(request_id, each) for each in (kind, LATER, RETRY)] == [server] * 3
    switch.reply(server, request_id)
    assert switch.entries() == []


def test_a_retry_reaches_the_same_server_after_its_reply_was_lost(switch):
    server = start_off_the_hash(switch, 7)
    switch.reply(server, 7, load=9)
    assert switch.request(7, RETRY) == server
    assert switch.entries() == []


def test_a_first_packet_follows_a_later_one_that_overtook_it(switch):
    server = switch.request(7, LATER)
    switch.prefer(other(server))
    assert switch.request(7) == server


def test_equal_request_ids_from_two_clients_are_two_requests(switch):
    model = Model(switch)
    # Clients whose keys meet in the first stage, so that only the stored ID parts them.
    twin = next(n for n in range(2, 999) if model.places((n, 7))[0] == model.places((1, 7))[0])
    switch.prefer("s1")
    assert switch.request(7) == "s1"
    switch.prefer("s2")
    assert switch.request(7, client=1, client_id=twin) == "s2"
    assert switch.request(7, LATER) == "s1"
    switch.reply("s1", 7)
    assert [(slot.client_id, slot.request_id) for slot in switch.slots()] == [(twin, 7)]
    assert switch.request(7, LATER, client=1, client_id=twin) == "s2"


def test_a_late_duplicate_reply_spares_the_slots_next_request(switch):
    earlier, later = Model(switch).colliding(2)
    server = switch.request(earlier)
    switch.reply(server, earlier)
    switch.request(later)
    switch.reply(server, earlier)
    assert switch.entries() == [later]


def test_a_reclaim_spares_a_slot_that_was_reused_since_it_was_read(switch):
    earlier, later = Model(switch).colliding(2)
    server = switch.request(earlier)
    seen = switch.slots()
    switch.reply(server, earlier)
    switch.request(later)
    switch.controller.registers.reclaim(seen)
    assert (switch.entries(), switch.events()["reclaimed"]) == ([later], 0)
    switch.controller.registers.reclaim(switch.slots())
    assert (switch.entries(), switch.events()["reclaimed"]) == ([], 1)


def test_the_whole_default_table_can_be_read(make_switch):
    switch, rng = make_switch(), random.Random(5)
    ids = sorted(rng.sample(range(1 << 32), 200))
    for request_id in ids:
        switch.request(request_id)
    assert switch.entries() == ids


@pytest.mark.parametrize("seed", range(3))
def test_the_program_agrees_with_the_reference_model(switch, seed):
    model, rng, loads = Model(switch), random.Random(seed), {"s1": 0, "s2": 1}
    switch.report("s2", 1)
    for step in range(250):
        client, request_id = rng.randrange(2), rng.randrange(7)
        key, kind = (client + 1, request_id), rng.choice([FIRST, FIRST, LATER, RETRY, REPLY, REPLY])
        if kind == REPLY:
            server = rng.choice(["s1", "s2"])
            loads[server] = rng.choice([n for n in range(4) if n != loads[other(server)]])
            switch.reply(server, request_id, client=client, load=loads[server])
            model.release(key)
        else:
            expected = model.request(kind, key, min(loads, key=loads.get))
            assert switch.request(request_id, kind, client) == expected, step
        if step % 10 == 0:
            assert {slot[:4] for slot in switch.slots()} == model.taken(), step
