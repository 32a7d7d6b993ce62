from itertools import count

import pytest

from racksched import InputError, RackSchedError, load_rack
from racksched.controller.controller import Controller
from racksched.layers import PacketType
from tests.support.dataplane import BuiltinHarness
from tests.support.local_device import LocalDevice


@pytest.fixture(params=["v1model", "tofino"])
def switch(request):
    return BuiltinHarness(load_rack(servers=4), request.param)


def states(controller):
    return {server["name"]: server["state"] for server in controller.status()["servers"]}


def used(switch, ids=count(1000)):  # noqa: B008
    return {switch.request(next(ids)) for _ in range(40)}


def poll(switch, alive, polls=8):
    for _ in range(polls):
        switch.clock.now += 0.1
        for name in alive:
            switch.report(name, 0)
        switch.controller.check_health()


def test_an_entry_is_reclaimed_only_once_it_is_older_than_max_age(switch):
    switch.request(1)
    switch.controller.sweep()
    switch.clock.now = 9.9
    switch.request(2)
    switch.controller.sweep()
    assert switch.entries() == [1, 2]
    switch.clock.now = 10.1
    switch.controller.sweep()
    assert (switch.entries(), switch.controller.status()["reclaimed"]) == ([2], 1)


def test_a_dead_server_is_taken_out_with_its_entries_and_comes_back(switch):
    homes = {request_id: switch.request(request_id) for request_id in range(20)}
    poll(switch, ["s1", "s3", "s4"])
    switch.controller.sweep()
    assert switch.entries() == [n for n, server in homes.items() if server != "s2"] != list(homes)
    assert "s2" not in used(switch) | {switch.request(n, PacketType.RETRY) for n in homes}
    poll(switch, ["s1", "s2", "s3", "s4"], polls=1)
    assert "s2" in used(switch)


def test_one_long_pause_is_not_taken_for_death(switch):
    for switch.clock.now in (0, 60):
        switch.controller.check_health()
    assert set(states(switch.controller).values()) == {"active"}


def test_a_removed_server_keeps_its_requests_until_their_deadline(switch):
    home = switch.request(1)
    switch.controller.remove(home)
    switch.clock.now = 4.9
    switch.controller.finish_departures()
    assert home not in used(switch)
    assert switch.request(1, PacketType.LATER) == home
    switch.clock.now = 5.1
    switch.controller.finish_departures()
    assert home not in states(switch.controller)


@pytest.mark.parametrize("policy", ["power-of-k", "round-robin", "idle-first"])
def test_no_packet_sees_a_half_made_group(policy):
    rack = load_rack(servers=3, spare_servers=0, policy=policy)
    switch, ids, seen = BuiltinHarness(rack), count(), []
    frame = bytes(switch.request_packet(0))

    def probe():
        for _ in range(8):
            seen.append(switch.transmit(frame[:54] + next(ids).to_bytes(4) + frame[58:], 1))

    switch.device.after_write = probe
    switch.controller.remove("s2")
    switch.clock.now = 9
    switch.controller.finish_departures()
    switch.controller.add("s2")
    poll(switch, ["s1", "s2", "s3"], polls=2)
    assert len(seen) > 100 and None not in seen


def test_a_new_controller_adopts_the_membership_and_writes_nothing(switch):
    switch.controller.drain("s1")
    switch.controller.remove("s2")
    poll(switch, ["s3"], polls=60)
    switch.controller.finish_departures()
    switch.request(7)
    switch.device.after_write = pytest.fail
    successor = Controller(switch.rack, switch.device)
    assert states(successor) == {"s1": "draining", "s3": "active", "s4": "down"}
    assert switch.entries() == [7]


def test_a_restarted_switch_gets_the_remembered_membership(switch):
    switch.controller.drain("s1")
    fresh = Controller(switch.rack, LocalDevice(switch.device.target), switch.controller.membership)
    assert (fresh.adopted, states(fresh)["s1"], fresh.registers.taken_slots()) == (
        False,
        "draining",
        [],
    )


def test_another_racks_program_is_not_wiped_unasked(switch):
    with pytest.raises(RackSchedError, match=r"another program .* loads this one"):
        Controller(load_rack(servers=4, policy="random"), switch.device)


def test_applying_a_larger_rack_needs_no_new_program(switch):
    switch.controller.drain("s1")
    larger = load_rack(servers=5)
    preview = switch.controller.apply(larger, dry_run=True)
    assert preview["changes"] == ["+ server s5 (10.0.1.5, port 6)"]
    assert "s5" not in states(switch.controller)
    switch.controller.apply(larger, dry_run=False)
    switch.rack = larger
    assert "s5" not in used(switch)
    poll(switch, ["s5"], polls=2)
    assert used(switch) == {"s2", "s3", "s4", "s5"}
    assert states(Controller(larger, switch.device)) == states(switch.controller)


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"k": 3}, "candidates: 2 -> 3"),
        ({"servers": 13}, "capacity: 12 -> 21"),
        ({"queues": ["a"]}, "queues: default -> a"),
    ],
)
def test_a_change_that_needs_a_new_program_says_so_and_changes_nothing(switch, keys, reason):
    switch.device.after_write = pytest.fail
    result = switch.controller.apply(load_rack(**{"servers": 4} | keys), dry_run=False)
    assert reason in result["needs_new_program"] and not result["applied"]


def test_an_unknown_server_gets_the_valid_names(switch):
    with pytest.raises(InputError, match="choose from s1, s2, s3, s4"):
        switch.controller.drain("s9")


def test_a_new_anycast_address_fits_tables_that_are_full(switch):
    service = {"name": switch.rack.services[0].name, "address": "10.0.0.9"}
    switch.rack = load_rack(servers=4, services=[service])
    assert switch.controller.apply(switch.rack, dry_run=False)["applied"] and switch.request(1)


def test_a_change_that_failed_half_way_does_not_spoil_the_next(switch):
    def fail():
        switch.device.after_write = lambda: None
        raise RackSchedError("refused")

    switch.device.after_write = fail
    with pytest.raises(RackSchedError):
        switch.controller.apply(load_rack(servers=5), dry_run=False)
    switch.controller.drain("s1")
    assert used(switch) == {"s2", "s3", "s4"}
