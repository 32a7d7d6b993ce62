import pytest

from racksched.model.rack import POLICIES
from racksched.tables.rows import rebalance, rebalance_with_shares
from tests.support.virtual_rack import LEAVING, VirtualRack, share, unserved


def joined(rate, **keys):
    """Three servers under load, and a fourth that has just been added."""
    rack = VirtualRack(**keys)
    rack.controller.drain("s4")
    rack.run(1, rate)
    rack.controller.add("s4")
    return rack


@pytest.mark.parametrize("policy", POLICIES)
def test_a_joiners_share_starts_small_and_grows_to_an_equal_one(policy):
    rack = joined(400, policy=policy, service_time=0.025, workers=4, health={"slow_start": "2s"})
    early, middle, _, late = (share(rack.run(s, 400), "s4") for s in (0.6, 0.8, 0.6, 2))
    assert 0 < early < 0.13 and early < middle and 0.17 < late < 0.35


@pytest.mark.parametrize("seed", range(4))
def test_a_joiner_that_is_ten_times_slower_at_first_loses_nothing(seed):
    rate = 0.92 * 3 / 0.05
    rack = joined(rate, policy="idle-first", service_time=0.05, seed=seed)
    rack.servers["s4"].slowness = 10
    calls = rack.run(2, rate)
    rack.servers["s4"].slowness = 1
    calls += rack.run(4, rate)
    rack.run(1)
    assert unserved(calls) == [] and share(calls, "s4") > 0.03


def test_a_joiner_with_no_free_worker_gets_nothing_more():
    rack = joined(100, policy="round-robin", workers=2)
    rack.servers["s4"].slowness = 1000
    rack.run(1.1, 100)
    assert rack.status("share")["s4"] == 0 and 2 <= rack.servers["s4"].load <= 3


def test_nothing_is_eased_on_an_idle_rack_or_with_slow_start_off():
    for rack in (joined(0), joined(50, health={"slow_start": "0s"})):
        assert rack.status("share")["s4"] == 1


def test_a_joiner_gets_its_full_share_at_once_when_another_server_leaves():
    rack = joined(50)
    assert rack.status("share")["s4"] == 0.01
    rack.servers["s1"].flags = LEAVING
    rack.run(0.3, 50)
    assert rack.status("share")["s4"] == 1


def test_a_growing_share_moves_buckets_only_to_the_joiner():
    rows = rebalance([], [1, 2, 3], 128, 1)
    for tenths in range(1, 11):
        before, rows = rows, rebalance_with_shares(rows, [1, 2, 3, 4], {4: tenths / 10}, 128, 1)
        assert {new for old, new in zip(before, rows, strict=True) if new != old} == {(4,)}
        assert abs(rows.count((4,)) - 3.2 * tenths) < 1


def test_a_joiner_can_be_drained_while_it_is_warming():
    rack = joined(50)
    rack.controller.drain("s4")
    assert share(rack.run(1, 50), "s4") == 0
