"""Holds the model to closed forms from queueing theory."""

import math

import pytest

from racksched import load_rack
from tests.simulator.racks import FCFS, MOSTLY_SHORT, rack, run


def chance_of_waiting(workers, load):
    """Erlang's C formula."""
    blocked = 1.0
    for count in range(1, workers + 1):
        blocked = workers * load * blocked / (count + workers * load * blocked)
    return blocked / (1 - load * (1 - blocked))


def test_one_worker_has_the_percentiles_of_mm1():
    result = run(rack([1], load=0.6, scheduler=FCFS), 1_000_000, link_delay_us=0)
    assert result.p50_us == pytest.approx(125 * math.log(2), rel=0.02)
    assert result.p99_us == pytest.approx(125 * math.log(100), rel=0.03)
    assert result.throughput_rps == pytest.approx(12_000, rel=0.01)


@pytest.mark.parametrize(
    ("workers", "keys", "pooled"),
    [
        ([7], {}, 7),
        ([7] * 4, {"policy": "random"}, 7),
        ([7] * 4, {"policy": "hash"}, 7),
        ([2, 3, 7], {"policy": "global"}, 12),
        ([2, 3, 7], {"policy": "jbsq"}, 12),
    ],
)
def test_pooled_workers_wait_as_in_mmc(workers, keys, pooled):
    result = run(rack(workers, scheduler=FCFS, **keys), 1_000_000, link_delay_us=0, jbsq_bound=1)
    wait = chance_of_waiting(pooled, 0.8) * 50 / (pooled * 0.2)
    assert result.mean_us - 50 == pytest.approx(wait, rel=0.06)


def test_fcfs_waits_as_pollaczek_and_khinchine_say():
    result = run(rack([1], MOSTLY_SHORT, 0.6, scheduler=FCFS), 1_000_000, link_delay_us=0)
    second_moment = 0.9 * 50**2 + 0.1 * 500**2
    assert result.mean_us == pytest.approx(95 + 0.6 / 95 * second_moment / 0.8, rel=0.02)


def test_processor_sharing_slows_every_size_of_request_alike():
    traffic = [
        {"name": f"t{size}", "workload": f"fixed({size})", "load": 0.3} for size in (50, 500)
    ]
    sharing = {"discipline": "processor-sharing", "quantum": 1}
    result = run(rack([1], traffic=traffic, scheduler=sharing), link_delay_us=0)
    assert result.classes["t50"].mean_us == pytest.approx(50 / 0.4, rel=0.04)
    assert result.classes["t500"].mean_us == pytest.approx(500 / 0.4, rel=0.04)


@pytest.mark.parametrize("discipline", ["fcfs", "preempt"])
def test_a_higher_priority_does_not_notice_a_lower(discipline):
    queues = [{"name": "low"}, {"name": "high", "priority": 1}]
    traffic = [{"name": name, "queue": name, "load": 0.35} for name in ("low", "high")]
    both = rack([1], queues=queues, traffic=traffic, scheduler={"discipline": discipline})
    classes = run(both, 1_000_000, link_delay_us=0).classes
    assert classes["high"].mean_us == pytest.approx(50 / 0.65, rel=0.02)
    assert classes["low"].mean_us == pytest.approx(50 / (0.65 * 0.3), rel=0.04)


def test_evenly_spaced_arrivals_wait_as_in_dm1():
    even = rack([1], traffic=[{"load": 0.8, "arrivals": "constant"}], scheduler=FCFS)
    result = run(even, 500_000, link_delay_us=0)
    # The chance that a request finds the worker busy is the root of this equation.
    busy = 0.5
    for _ in range(200):
        busy = math.exp(-(1 - busy) / 0.8)
    assert result.mean_us == pytest.approx(50 / (1 - busy), rel=0.03)
    assert result.p99_us == pytest.approx(50 / (1 - busy) * math.log(100), rel=0.04)


def test_a_closed_network_of_unequal_servers_agrees_with_mean_value_analysis():
    speeds, callers, think = (1, 1, 0.5), 6, 200
    closed = load_rack(
        servers=[{"speed": each} for each in speeds],
        workers=1,
        policy="random",
        scheduler=FCFS,
        traffic=[{"arrivals": {"callers": callers, "think": think}}],
    )
    queued = [0.0] * len(speeds)
    for population in range(1, callers + 1):
        stays = [
            50 / speed * (1 + n) / len(speeds) for speed, n in zip(speeds, queued, strict=True)
        ]
        rate = population / (think + 10 + sum(stays))
        queued = [rate * each for each in stays]
    result = run(closed, 300_000)
    assert result.throughput_rps == pytest.approx(rate * 1e6, rel=0.015)
    assert result.mean_us == pytest.approx(10 + sum(stays), rel=0.02)


def test_unequal_servers_under_random_dispatch_are_each_an_mm1():
    speeds = (2, 1, 1, 0.5)
    servers = [{"speed": each} for each in speeds]
    unequal = load_rack(
        servers=servers, workers=1, policy="random", scheduler=FCFS, traffic=[{"load": 0.3}]
    )
    each_rate = 0.3 * sum(speeds) / 50 / len(speeds)
    mean = sum(1 / (speed / 50 - each_rate) for speed in speeds) / len(speeds)
    assert run(unequal, 500_000, link_delay_us=0).mean_us == pytest.approx(mean, rel=0.025)


def test_bursts_with_silence_between_wait_as_in_gm1():
    arrivals = {"kind": "bursts", "peak": 4, "share": 0.25, "length": 100}
    bursty = rack([1], traffic=[{"load": 0.5, "arrivals": arrivals}], scheduler=FCFS)
    # Such a process renews at each arrival, and this is the Laplace transform of its gaps.
    rate, ends, begins = 4 * 0.5 / 50, 1 / 100, 1 / 300

    def transform(s):
        return rate / (s + rate + ends * s / (s + begins))

    busy = 0.5
    for _ in range(500):
        busy = transform((1 - busy) / 50)
    assert run(bursty, 500_000, link_delay_us=0).mean_us == pytest.approx(50 / (1 - busy), rel=0.04)


def test_intervals_cover_the_true_p99_about_95_times_in_100():
    one = rack([1], load=0.5, scheduler=FCFS)
    intervals = [run(one, 50_000, link_delay_us=0, seed=n).p99_interval_us for n in range(60)]
    truth = 100 * math.log(100)
    assert sum(low <= truth <= high for low, high in intervals) >= 52
    assert sum(high - low for low, high in intervals) / 60 < 0.2 * truth
