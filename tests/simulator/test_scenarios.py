"""Arrivals of each kind, unequal servers, events and the timeline."""

import random
import tracemalloc
from collections import Counter
from dataclasses import replace
from itertools import takewhile
from types import SimpleNamespace

import numpy as np
import pytest

from racksched import InputError, load_rack
from racksched.model.arrivals import Replay
from racksched.model.rack import BASELINES
from racksched.simulator import machine_code, world
from racksched.simulator.run import simulate
from racksched.simulator.settings import Settings
from racksched.simulator.timeline import Recorder
from racksched.simulator.traffic import at_load, idle_p99_us, remarks
from tests.simulator.racks import FCFS, rack, replaying, run, traced

SOME_POLICIES = pytest.mark.parametrize(
    "policy",
    ["power-of-k", pytest.param("least-outstanding", marks=pytest.mark.full), *BASELINES],
)


def windows_of(of, requests, window_us=None):
    recorder = Recorder(window_us)
    simulate(of, Settings(requests=requests), timeline=recorder)
    return recorder.windows


@pytest.mark.parametrize(
    "arrivals",
    [
        "constant",
        {"kind": "bursts", "peak": 4, "length": 100, "share": 0.2},
        {"kind": "steps", "loads": {"0s": 0.1, "20ms": 0.5, "60ms": 0}},
        {"kind": "ramp", "loads": {"0s": 0, "40ms": 0.5, "80ms": 0}},
    ],
    ids=["constant", "bursts", "steps", "ramp"],
)
def test_the_model_gets_the_arrivals_that_the_load_generator_sends(arrivals):
    loaded = at_load(rack(traffic=[{"arrivals": arrivals}]), 0.5)
    simulated = np.sort([row.start_us for row in traced(loaded, 60_000)])
    (traffic,) = loaded.traffic
    drawn = traffic.arrivals.draw(loaded.arrival_rate(traffic), random.Random(1))
    sent = np.array([*takewhile(lambda time: time < 80_000, (each.time_us for each in drawn))])
    simulated = simulated[simulated < 80_000]
    assert len(simulated) == pytest.approx(len(sent), rel=0.15)
    shares = (0.25, 0.5, 0.75)
    assert np.quantile(simulated, shares) == pytest.approx(np.quantile(sent, shares), rel=0.2)
    gaps = [np.quantile(np.diff(times), shares) for times in (simulated, sent)]
    assert gaps[0] == pytest.approx(gaps[1], rel=0.06)


def test_classes_with_different_arrivals_each_keep_their_own_rate():
    traffic = [
        {"name": "even", "load": 0.1, "arrivals": "constant"},
        {"name": "usual", "load": 0.3},
        {"name": "closed", "workload": "fixed(40)", "arrivals": {"callers": 2}},
    ]
    result = run(rack(traffic=traffic))
    rates = [each.throughput_rps for each in result.classes.values()]
    assert rates == pytest.approx([112_000, 336_000, 40_000], rel=0.01)
    assert result.load == pytest.approx(0.4 + 1.6 / 56, rel=0.001)


def test_a_closed_loop_has_no_load_to_set_and_is_never_overloaded():
    closed = rack([1], traffic=[{"arrivals": {"callers": 50}}])
    assert not run(closed, 20_000).overloaded
    with pytest.raises(InputError, match="vary its callers"):
        at_load(closed, 0.5)


def test_a_replayed_trace_ends_each_request_where_and_when_it_first_did():
    original = rack(policy="idle-first")
    rows = sorted(traced(original, 40_000))
    again = replaying(original, [row.start_us for row in rows], [row.service_us for row in rows])
    assert sorted(traced(again, 100)) == rows


def test_a_replay_is_squeezed_to_a_higher_load_and_can_be_cut_short():
    slow = replaying(rack(), range(0, 10_000, 10))
    fast = at_load(slow, 2 * slow.traffic[0].load)
    assert max(row.start_us for row in traced(fast)) == pytest.approx(4995)
    assert len(traced(slow, replay_limit=300)) == 300


def test_a_replay_of_one_request_has_its_latency():
    result = simulate(replaying(rack(), [0], [70]))
    assert (result.completed, result.p99_us, result.throughput_rps) == (1, 80, 0)


def test_memory_does_not_grow_with_the_length_of_a_replay():
    def peak(chunks):
        def read():
            for start in range(0, chunks * 10_000, 10_000):
                yield SimpleNamespace(times_us=np.arange(start, start + 10_000), service_us=None)

        usual = rack(load=1 / 1.12, policy="global")
        replay = Replay("made", chunks * 10_000, 1e6, read)
        tracemalloc.start()
        result = simulate(replace(usual, traffic=(replace(usual.traffic[0], arrivals=replay),)))
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert result.completed == chunks * 9000
        return most

    assert peak(5) * 1.05 > peak(100)


@pytest.mark.parametrize("workload", ["lognormal(50,1.5)", "pareto(50,2.5)"])
def test_an_idle_rack_shows_a_heavy_tails_own_percentiles(workload):
    idle = rack(workload=workload, load=0.01, policy="global")
    result, quantile = run(idle, link_delay_us=0), idle.traffic[0].workload.quantile_us
    assert (result.p50_us, result.p99_us) == pytest.approx(
        (quantile(0.5), quantile(0.99)), rel=0.03
    )


@pytest.mark.parametrize("policy", ["random", "horus", "jbsq"])
def test_each_server_has_its_own_speed_and_link(policy):
    servers = [{"speed": 0.5}, {"link_delay": 100}, {"speed": 4, "link_delay": 0}]
    unequal = load_rack(
        servers=servers,
        workers=1,
        policy=policy,
        traffic=[{"workload": "fixed(400)", "load": 0.3}],
    )
    quickest = {}
    for row in traced(unequal, 3000):
        quickest[row.server] = min(quickest.get(row.server, 1e9), row.end_us - row.start_us)
    assert quickest == pytest.approx({"s1": 810, "s2": 600, "s3": 100})


def test_the_idle_p99_of_unequal_servers_is_what_random_dispatch_shows():
    servers = [{"speed": 0.25}, {"link_delay": 200}, {}]
    idle = load_rack(servers=servers, policy="random", traffic=[{"load": 0.01}])
    assert run(idle).p99_us == pytest.approx(idle_p99_us(idle), rel=0.02)


@pytest.mark.parametrize(
    ("event", "ends"),
    [
        ({"slow": "s1", "speed": 0.5}, [1910, 2510]),
        ({"slow": "s1", "speed": 0.5, "for": "200us"}, [1105, 1405]),
        ({"stall": "s1", "for": "1500us"}, [2505, 2805]),
    ],
)
@pytest.mark.parametrize("policy", ["random", "global", "jbsq"])
def test_an_event_holds_up_the_request_that_runs_and_the_one_that_comes(policy, event, ends):
    one = rack([1], policy=policy, scheduler=FCFS, events=[{"at": "100us", **event}], link_delay=0)
    rows = traced(replaying(one, [5, 200], [1000, 300]))
    assert [row.end_us for row in rows] == pytest.approx(ends)


@SOME_POLICIES
def test_a_server_gets_requests_only_while_it_is_in_the_rack(policy):
    events = [{"at": "10ms", "remove": "s1", "for": "10ms"}, {"at": "30ms", "add": "s4"}]
    changing = rack([4] * 4, load=0.4, policy=policy, events=events)
    rows = traced(changing, 8000)
    assert Counter(row.outcome for row in rows) == {"completed": 8000}
    if policy != "global":  # whose requests have no server of their own
        periods = [
            {row.server for row in rows if start < row.start_us < end}
            for start, end in ((0, 9000), (10_000, 19_000), (20_000, 29_000), (30_000, 1e9))
        ]
        assert periods == [
            {"s1", "s2", "s3"},
            {"s2", "s3"},
            {"s1", "s2", "s3"},
            {"s1", "s2", "s3", "s4"},
        ]


@SOME_POLICIES
def test_throughput_follows_the_servers_that_are_there(policy):
    events = [
        {"at": "10ms", "add": "s2"},
        {"at": "10ms", "remove": "s1"},
        {"at": "20ms", "add": "s3"},
        {"at": "30ms", "slow": "s2", "speed": 0.5},
        {"at": "30ms", "slow": "s3", "speed": 0.5},
    ]
    traffic = [{"workload": "fixed(100)", "arrivals": {"callers": 100}}]
    busy = rack([1, 4, 4], policy=policy, traffic=traffic, events=events, link_delay=0)
    rates = [each.throughput_rps for each in windows_of(busy, 2000, 10_000)[:4]]
    # s1 finishes what it has after it leaves, unless the requests were held centrally.
    backlog = 0 if policy in ("global", "jbsq", "draconis") else 10_000
    assert rates == pytest.approx([10_000, 40_000 + backlog, 80_000, 40_000], rel=0.07)


def test_a_timeline_shows_a_stall_in_the_tail_and_in_that_servers_load():
    events = [{"at": "20ms", "stall": "s2", "for": "5ms"}]
    windows = windows_of(rack([7, 7], load=0.5, policy="random", events=events), 6000, 5000)
    assert sum(each.completed for each in windows) == 6000
    before, during, after = windows[3:6]
    assert (during.start_us, during.end_us) == (20_000, 25_000)
    assert before.outstanding == pytest.approx({"s1": 3.5, "s2": 3.5}, rel=0.2)
    assert during.outstanding == pytest.approx({"s1": 3.5, "s2": 175}, rel=0.2)
    assert max(before.p99_us, during.p99_us) < 400 and 4500 < after.p99_us < 5500


def test_a_timeline_changes_no_figure_and_picks_its_own_windows():
    recorder, settings = Recorder(), Settings(requests=20_000)
    assert simulate(rack(), settings, timeline=recorder) == simulate(rack(), settings)
    assert recorder.windows[0].end_us == 200 and 100 <= len(recorder.windows) <= 250
    with pytest.raises(InputError, match="use windows of 3 us or more"):
        simulate(rack(), settings, timeline=Recorder(1))


def test_with_two_services_and_no_traffic_both_are_simulated_and_the_user_is_told():
    services = [{"name": "a", "servers": ["s1"]}, {"name": "b", "servers": ["s2", "s3", "s4"]}]
    both = load_rack(servers=4, services=services)
    result = run(both, 50_000)
    rates = {name: each.throughput_rps for name, each in result.classes.items()}
    assert rates == pytest.approx({"a": 112_000, "b": 336_000}, rel=0.03)
    assert not result.overloaded
    (remark,) = remarks(both, Settings())
    assert "lists no traffic" in remark and "a 0.2, b 0.6" in remark
    uncalled, unused = remarks(
        load_rack(servers=4, services=services, traffic="exp(9)"), Settings()
    )
    assert "no traffic calls b" in uncalled and "the others are full at 0.25" in unused


def test_an_event_after_the_end_of_the_run_is_pointed_out():
    late = rack(events=[{"at": "2s", "remove": "s1"}])
    (remark,) = remarks(late, Settings())
    assert "after about 1,116ms" in remark and "--requests 1792000" in remark
    assert remarks(late, Settings(requests=1_792_000)) == remarks(rack(), Settings()) == []


def test_any_percentile_can_be_asked_for():
    result = run(rack(load=0.01, policy="global"), link_delay_us=0, percentiles=(75, 99))
    assert result.percentiles[75][0] == pytest.approx(50 * np.log(4), rel=0.02)
    assert result.percentiles[99] == (result.p99_us, result.p99_interval_us)


@pytest.mark.parametrize("seed", range(1, 7))
@pytest.mark.parametrize(
    ("load", "event", "overloaded"),
    [
        (0.5, {"at": "300ms", "stall": "s1", "for": "10ms"}, False),
        (0.77, {"at": "200ms", "remove": "s1"}, True),
        (0.77, {"at": "100s", "remove": "s1"}, False),
        # The rack could carry this load, but s1 cannot carry its share.
        (0.5, {"at": "150ms", "slow": "s1", "speed": 0.48}, True),
    ],
    ids=["stall", "removal", "removal after the run", "slowing"],
)
def test_only_an_event_whose_effect_lasts_overloads_a_rack(load, event, overloaded, seed):
    roomy = {"max_queue": 10_000}
    of = rack([7] * 4, load=load, policy="random", events=[event], scheduler=roomy)
    result = run(of, 100_000, seed=seed)
    assert (result.overloaded, result.refused) == (overloaded, 0)


@pytest.mark.parametrize("delay", [0, 5])
@SOME_POLICIES
def test_callers_that_are_refused_at_once_do_not_stop_the_clock(policy, delay):
    traffic = [{"workload": "fixed(50)", "arrivals": {"kind": "closed", "callers": 12}}]
    of = rack([2], policy=policy, traffic=traffic, scheduler={"max_queue": 2})
    result = run(of, 100_000, link_delay_us=delay)
    assert result.refused > 0
    assert result.throughput_rps == pytest.approx(40_000, rel=0.2)


def test_a_trace_keeps_a_request_that_is_lost_in_the_event_that_fills_its_buffer(monkeypatch):
    monkeypatch.setattr(world, "_TRACED_AT_ONCE", 4)
    timing = {"deadline": "100ms", "retry": "200ms"}
    of = rack(policy="random", timing=timing, traffic=[{"load": 0.3, "steps": 200}])
    outcomes = Counter(row.outcome for row in traced(of, 200 * 500, loss=0.2))
    assert outcomes["lost"] == 500


def test_a_program_is_compiled_once_however_many_servers_come_and_go():
    events = [{"at": f"{n}ms", "remove": f"s{n}", "for": "500us"} for n in (1, 2, 3)]
    before = len(machine_code._libraries)
    run(rack([3] * 5, events=events), 5000)
    assert len(machine_code._libraries) == before + 1
