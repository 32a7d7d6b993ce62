"""Sick servers, lost heartbeats and graceful stops, against the real program in virtual time."""

from itertools import groupby

import pytest

from racksched import load_rack
from racksched.controller.controller import Controller
from racksched.layers import PacketType
from racksched.model.rack import POLICIES
from tests.support.tools import ROOT
from tests.support.virtual_rack import LEAVING, VirtualRack, share, unserved


def spells_out(rack, server, seconds, rate):
    """How long each spell out of the group lasted, to the nearest half second."""
    number = list(rack.servers).index(server) + 1
    states = []
    for _ in range(2 * seconds):
        rack.run(0.5, rate)
        states.append(rack.controller.membership.members[number].state)
    return [len(list(run)) / 2 for state, run in groupby(states) if state == "ejected"]


@pytest.mark.parametrize("policy", POLICIES)
def test_a_server_that_raises_at_once_is_taken_out(policy):
    rack = VirtualRack(policy=policy)
    rack.servers["s2"].failure_share = 1
    rack.run(2, 80)
    calls = rack.run(2, 80)
    assert share(calls, "s2") == 0
    assert rack.out() == {"s2": "failing"}


@pytest.mark.parametrize(("rate", "failure_share", "seconds"), [(3, 1, 30), (100, 0.7, 4)])
def test_so_is_one_on_a_quiet_rack_or_that_fails_only_most(rate, failure_share, seconds):
    rack = VirtualRack(target="tofino", health={"back_off": "60s"})
    rack.servers["s2"].failure_share = failure_share
    rack.run(seconds, rate)
    assert rack.out() == {"s2": "failing"}


def test_so_is_the_largest_server_though_the_tree_gives_it_everything():
    rack = VirtualRack(policy="least-outstanding", workers=[1, 8, 1, 1])
    rack.servers["s2"].failure_share = 1
    rack.run(4, 40)
    assert rack.out() == {"s2": "failing"}


def test_it_is_tried_again_with_back_off_and_stays_once_it_is_well():
    rack = VirtualRack(health={"back_off": "1s", "max_back_off": "4s", "slow_start": "0s"})
    rack.servers["s2"].failure_share = 1
    assert spells_out(rack, "s2", 16, 80)[:4] == [1, 2, 4, 4]
    rack.servers["s2"].failure_share = 0
    rack.run(5, 80)
    assert share(rack.run(5, 80), "s2") > 0.15
    rack.servers["s2"].failure_share = 1
    assert spells_out(rack, "s2", 3, 80)[0] == 1


@pytest.mark.parametrize("policy", ["power-of-k", "idle-first", "least-outstanding"])
@pytest.mark.parametrize("bad_share", [0.5, 1])
def test_a_bad_request_that_fails_everywhere_takes_no_server_out(policy, bad_share):
    rack = VirtualRack(policy=policy)
    for _ in range(4):
        rack.run(1, 50)
        rack.run(2, 150, bad_share)
    assert set(rack.status("ejections").values()) == {0}


def test_nor_does_a_burst_of_them_that_all_lands_on_one_server():
    rack = VirtualRack(policy="shortest", service_time=0.5, workers=8)
    for _ in range(3):
        rack.run(1, 40)
        rack.run(1)
        for name in ("s1", "s3", "s4"):
            rack.servers[name].running += 1
        rack.run(0.2)
        assert share(rack.run(2, 30, bad_share=1), "s2") == 1
        for name in ("s1", "s3", "s4"):
            rack.servers[name].running -= 1
    assert set(rack.status("ejections").values()) == {0}


@pytest.mark.parametrize("hosts", [["s1", "s2"], ["s1"]])
def test_nor_does_a_service_that_is_broken_wherever_it_runs(hosts):
    rack = VirtualRack(services=["good", {"name": "bad", "servers": hosts, "address": "10.0.0.2"}])
    for _ in range(50):
        rack.run(0.05, 300, bad_share=1, service=1)
        rack.run(0.05, 60)
    assert set(rack.status("ejections").values()) == {0}


@pytest.mark.parametrize(("cap", "out"), [(0, 0), (0.25, 1), (0.5, 2), (1, 3)])
def test_no_more_are_out_than_the_cap_allows(cap, out):
    rack = VirtualRack(health={"max_ejected": cap, "back_off": "60s"})
    for name in ("s1", "s2", "s3"):
        rack.servers[name].failure_share = 1
    rack.run(12, 40)
    assert len(rack.out()) == out and "s4" not in rack.out()


def test_an_ejected_server_is_better_than_none():
    rack = VirtualRack(servers=2)
    rack.servers["s2"].failure_share = 1
    rack.run(2, 40)
    rack.controller.drain("s1")
    assert rack.out() == {"s1": "drained", "s2": "failing"}
    assert share(rack.run(1, 40), "s2") == 1


@pytest.mark.parametrize("policy", ["round-robin", "random", "hash"])
def test_a_hung_server_is_out_within_two_deadlines_and_each_trial_costs_little(policy):
    rack = VirtualRack(policy=policy)
    rack.run(1, 40)
    rack.servers["s3"].hangs = True
    rack.run(2.5, 40)
    calls = rack.run(10, 40)
    rack.run(1)
    assert len(unserved(calls)) <= 2
    assert rack.out() == {"s3": "hung"} and rack.status("ejections")["s3"] == 2


def test_requests_keep_a_server_that_is_ejected():
    rack = VirtualRack(policy="round-robin")
    rack.servers["s3"].hangs = True
    stuck = next(call for call in rack.run(3, 40) if call.server == "s3")
    rack.controller.sweep()
    assert rack.out() == {"s3": "hung"}
    assert rack.switch.request(stuck.id, PacketType.RETRY) == "s3"


def test_slow_requests_and_a_rack_that_hangs_everywhere_take_no_server_out():
    rack = VirtualRack(service_time=0.9, workers=8, policy="round-robin")
    rack.servers["s1"].slowness = rack.servers["s2"].slowness = 0.01
    rack.run(4, 20)
    for server in rack.servers.values():
        server.hangs = True
    rack.run(5, 20)
    assert set(rack.status("ejections").values()) == {0}


def test_a_new_controller_lets_an_ejected_server_back_but_not_a_drained_one():
    rack = VirtualRack()
    rack.servers["s2"].failure_share = 1
    rack.controller.drain("s1")
    rack.run(2, 60)
    rack.servers["s2"].failure_share = 0
    rack.controller = Controller(rack.rack, rack.switch.device, clock=rack.switch.clock)
    rack.run(4, 60)
    assert rack.out() == {"s1": "drained", "s2": "inherited"}
    rack.run(2, 60)
    assert rack.out() == {"s1": "drained"}


@pytest.mark.parametrize("rate", [0, 4, 12, 100])
def test_with_every_heartbeat_filtered_the_rack_fails_open_and_says_so(rate):
    rack = VirtualRack(policy="random")
    rack.run(1, rate)
    rack.heartbeats_pass = False
    rack.run(3, rate)
    rack.run(1)
    calls = rack.run(10, 3)
    rack.run(1)
    assert unserved(calls) == [] and {call.server for call in calls} == set(rack.servers)
    assert rack.controller.status()["failing_open"] and rack.out() == {}
    assert set(rack.status("reason").values()) == {"unheard"}
    rack.heartbeats_pass = True
    rack.run(0.3)
    assert not rack.controller.status()["failing_open"] and rack.out() == {}


def test_it_fails_open_though_traffic_keeps_some_servers_heard():
    rack = VirtualRack(services=["all", {"name": "one", "servers": ["s1"], "address": "10.0.0.2"}])
    rack.heartbeats_pass = False
    rack.run(3, 30, service=1)
    assert rack.controller.status()["failing_open"] and rack.out() == {}


def test_while_failing_open_a_server_that_answers_nothing_is_out_until_it_does():
    rack = VirtualRack(policy="round-robin")
    rack.heartbeats_pass = rack.servers["s2"].is_up = False
    rack.run(1)
    rack.run(2, 40)
    assert share(rack.run(2, 40), "s2") == 0 and rack.out() == {"s2": "silent"}
    rack.servers["s2"].is_up = True
    rack.run(8, 40)
    assert share(rack.run(2, 40), "s2") > 0.2


def test_failing_open_can_be_turned_off():
    rack = VirtualRack(health={"fail_open": False})
    rack.heartbeats_pass = False
    rack.run(1)
    assert set(rack.out().values()) == {"silent"} and len(rack.out()) == 4


def test_crashes_among_servers_too_busy_for_heartbeats_do_not_open_the_rack():
    rack = VirtualRack(service_time=0.001, policy="round-robin")
    rack.run(1, 400)
    for name in ("s1", "s2", "s3"):
        rack.servers[name].is_up = False
    rack.run(1, 400)
    assert share(rack.run(3, 400), "s4") == 1
    assert not rack.controller.status()["failing_open"]


def test_a_leaving_server_keeps_its_requests_gets_no_more_and_is_eased_back():
    rack = VirtualRack(policy="round-robin")
    held = next(n for n in range(9000, 9009) if rack.switch.request(n) == "s2")
    rack.servers["s2"].flags = LEAVING
    rack.run(0.2, 60)
    assert share(rack.run(1, 60), "s2") == 0 and rack.out() == {"s2": "stopping"}
    rack.controller.sweep()
    assert rack.switch.request(held, PacketType.RETRY) == "s2"
    rack.servers["s2"].is_up = False
    rack.run(1, 60)
    assert rack.out() == {"s2": "silent"}
    rack.servers["s2"].is_up, rack.servers["s2"].flags = True, 0
    rack.run(0.2, 60)
    assert rack.out() == {} and rack.status("reason")["s2"] == "warming"


def test_neither_the_flag_nor_its_end_overrules_an_operator_and_add_does_not_overrule_the_flag():
    rack = VirtualRack()
    rack.controller.drain("s1")
    rack.servers["s1"].flags = rack.servers["s2"].flags = LEAVING
    rack.run(0.5)
    rack.servers["s1"].flags = 0
    rack.run(0.5)
    rack.controller.add("s2")
    assert rack.out() == {"s1": "drained", "s2": "stopping"}


def test_a_server_that_has_answered_since_its_trial_gets_the_usual_patience():
    rack = VirtualRack(
        policy="round-robin", health={"back_off": "1s", "slow_start": "0s", "min_requests": 50}
    )
    rack.servers["s2"].failure_share = 1
    while not rack.out():
        rack.run(0.5, 80)
    rack.servers["s2"].failure_share = 0
    rack.run(4, 80)
    assert rack.out() == {}
    rack.servers["s2"].hangs = True
    rack.run(3, 20)
    assert rack.out() == {}


def test_with_ejection_off_a_failing_server_is_never_rested_either():
    rack = VirtualRack(policy="least-outstanding", workers=[1, 8, 1, 1], health={"max_ejected": 0})
    rack.servers["s2"].failure_share = 1
    assert share(rack.run(2, 40), "s2") == 1


def test_a_locality_of_one_server_does_not_shield_it_from_ejection():
    rack = VirtualRack(localities=[{"name": "near", "servers": ["s2"]}])
    rack.servers["s2"].failure_share = 1
    rack.run(2, 80)
    assert rack.out() == {"s2": "failing"}


@pytest.mark.parametrize(("fault", "unfinished"), [(None, 1), ("dies", 0), ("is unheard", 1)])
def test_a_drained_server_holds_its_requests_unless_it_is_known_to_be_dead(fault, unfinished):
    rack = VirtualRack()
    home = rack.switch.request(9000)
    rack.controller.drain(home)
    rack.servers[home].is_up = fault != "dies"
    rack.heartbeats_pass = fault != "is unheard"
    rack.run(1)
    assert rack.controller.unfinished(home) == unfinished


def test_under_a_users_policy_a_server_that_fails_alone_is_rested():
    rack = VirtualRack(policy=str(ROOT / "examples/threshold.p4.j2"))
    rack.servers["s2"].failure_share = 1
    shares = set()
    for _ in range(200):
        rack.run(0.1, 2)
        shares.add(rack.controller.membership.shares.get(2))
    assert 0 in shares


def test_a_new_server_stays_out_until_it_is_heard():
    rack = VirtualRack(spare_servers=1)
    rack.controller.apply(load_rack(servers=5, req_table={"slots": 1024}), dry_run=False)
    rack.run(0.3)
    assert rack.out() == {"s5": "silent"}


def test_failing_open_does_not_bring_back_a_server_that_is_stopping():
    rack = VirtualRack()
    rack.heartbeats_pass = False
    rack.run(1)
    rack.switch.reply("s2", 1, flags=LEAVING)
    rack.run(0.3)
    assert rack.out() == {"s2": "stopping"}
