"""What each policy is worth. tests/bench/simulator.py checks the same over many more racks."""

import pytest

from tests.simulator.racks import (
    EQUAL,
    HALF_LONG,
    INDEPENDENT,
    MOSTLY_SHORT,
    UNEQUAL,
    max_load,
    rack,
    run,
)

QUICK = [(UNEQUAL, MOSTLY_SHORT)]


@pytest.mark.parametrize(
    "row",
    [row if row in QUICK else pytest.param(row, marks=pytest.mark.full) for row in INDEPENDENT],
)
def test_max_loads_match_an_independent_model_and_idle_first_nears_global(row):
    policies = "random", "power-of-k", "global", "idle-first"
    *found, idle_first = (max_load(rack(*row, policy=each), 300_000) for each in policies)
    assert found == pytest.approx(INDEPENDENT[row], abs=0.03)
    assert idle_first >= max(0.93 * found[2], 0.98 * found[1])


@pytest.mark.parametrize(("workers", "delay"), [(EQUAL, 25), ([16] * 8, 50)])
def test_idle_first_keeps_up_with_power_of_k_over_slow_links(workers, delay):
    paper, ours = (
        max_load(rack(workers, policy=each, link_delay=delay))
        for each in ("power-of-k", "idle-first")
    )
    assert ours >= 0.98 * paper


def test_hand_backs_shorten_the_tail_and_keep_to_their_limit():
    none, one, many = (
        run(rack(UNEQUAL, HALF_LONG, 0.8, policy="idle-first", hand_backs=limit))
        for limit in (0, 1, 8)
    )
    assert none.p99_us > one.p99_us > many.p99_us
    assert 0 == none.hand_backs_per_request < one.hand_backs_per_request
    full = run(rack(UNEQUAL, HALF_LONG, 2, policy="idle-first", hand_backs=2))
    assert 0 < round(full.hand_backs_per_request * 180_000) <= 2 * full.completed


@pytest.mark.parametrize("keys", [{"packets": 2}, {"steps": 2}])
def test_only_a_lone_packet_is_handed_back(keys):
    busy = rack(policy="idle-first", traffic=[{"workload": HALF_LONG, "load": 0.95, **keys}])
    assert run(busy, 50_000).hand_backs_per_request == 0


@pytest.mark.parametrize("worse", [{"policy": "shortest"}, {"tracking": "minimum"}])
def test_always_taking_the_least_report_herds(worse):
    sampled, herded = (run(rack(EQUAL, MOSTLY_SHORT, **keys)).p99_us for keys in ({}, worse))
    assert herded > 1.1 * sampled


@pytest.mark.parametrize("tracking", ["queue-length", "work-left", "proactive"])
def test_tracking_load_beats_random(tracking):
    tracked = run(rack(EQUAL, MOSTLY_SHORT, 0.9, tracking=tracking))
    assert tracked.p99_us < 0.6 * run(rack(EQUAL, MOSTLY_SHORT, 0.9, policy="random")).p99_us


def test_one_client_sees_what_the_switch_sees_and_many_see_less():
    one, many = (run(rack(load=0.9, policy="client"), clients=n).p99_us for n in (1, 100))
    assert one == pytest.approx(run(rack(load=0.9)).p99_us, rel=0.01)
    assert many > 1.15 * one


def test_jbsq_blocks_short_requests_behind_long_ones():
    rare = "bimodal(99.5%-10,0.5%-5000)"
    assert (
        run(rack(EQUAL, rare, 0.9, policy="jbsq")).p99_us > 2 * run(rack(EQUAL, rare, 0.9)).p99_us
    )


@pytest.mark.full
def test_exact_counts_beat_reports_over_slow_links_and_heal_under_loss():
    slow = rack(
        policy="least-outstanding", link_delay=50, timing={"retry": "2ms", "heartbeat": "2ms"}
    )
    counted = max_load(slow)
    assert counted > max_load(rack(policy="idle-first", link_delay=50)) + 0.06
    assert max_load(slow, loss=0.01) == pytest.approx(counted, abs=0.02)


@pytest.mark.parametrize(
    ("workers", "workload", "delay", "load"),
    [([6] * 5, "exp(50)", 40, 0.92), ([16, 16, 4, 4, 4, 4], MOSTLY_SHORT, 20, 0.89)],
)
def test_a_tree_with_unequal_halves_keeps_near_one_queue(workers, workload, delay, load):
    counted, ideal = (
        run(rack(workers, workload, load, policy=each, link_delay=delay), link_delay_us=delay)
        for each in ("least-outstanding", "global")
    )
    assert counted.p99_us < 1.13 * ideal.p99_us


def test_a_tree_counts_a_worker_that_another_group_has_freed():
    keys = {
        "localities": [{"name": "left", "servers": ["s1", "s2", "s3", "s4"]}],
        "traffic": [
            {"name": "held", "workload": HALF_LONG, "locality": "left", "load": 0.2},
            {"name": "free", "workload": HALF_LONG, "load": 0.5},
        ],
    }
    counted, sampled = (run(rack(policy=p, **keys)) for p in ("least-outstanding", "power-of-k"))
    assert counted.mean_us < sampled.mean_us


def test_a_draconis_worker_idles_for_a_round_trip_between_requests():
    result = run(rack(EQUAL, "fixed(40)", 1.5, policy="draconis"), 50_000)
    assert result.throughput_rps == pytest.approx(56 / 50e-6, rel=0.01)


def test_horus_fills_every_idle_worker_before_a_request_waits():
    horus, sampled = (run(rack(EQUAL, HALF_LONG, 0.6, policy=p)) for p in ("horus", "power-of-k"))
    assert horus.mean_us == pytest.approx(285, abs=1.5) and horus.mean_us < sampled.mean_us - 1
