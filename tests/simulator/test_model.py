import signal
import threading

import pytest

from racksched import InputError
from racksched.base.parallel import run_all
from racksched.experiments.max_load import find_max_load
from racksched.model.rack import BASELINES, POLICIES
from racksched.simulator.engine import advance
from racksched.simulator.program import module_for
from racksched.simulator.run import simulate
from racksched.simulator.settings import Settings
from racksched.simulator.traffic import at_load, idle_p99_us
from racksched.simulator.world import build_world
from tests.simulator.racks import EQUAL, MOSTLY_SHORT, UNEQUAL, rack, run

EVERY_POLICY = pytest.mark.parametrize("policy", POLICIES + BASELINES)
LEFT = [{"name": "left", "servers": ["s1", "s2"]}]


def two_queues(first, second, loads, **keys):
    queues = [{"name": "a", **first}, {"name": "b", **second}]
    traffic = [{"name": n, "queue": n, "load": load} for n, load in zip("ab", loads, strict=True)]
    return rack(queues=queues, traffic=traffic, **keys)


def test_a_seed_decides_the_whole_result():
    lossy = {"of": rack(policy="idle-first"), "requests": 20_000, "loss": 0.01}
    assert run(**lossy, seed=3) == run(**lossy, seed=3) != run(**lossy, seed=4)


@EVERY_POLICY
def test_an_idle_rack_takes_the_service_time_and_one_round_trip(policy):
    result = run(rack(EQUAL, "fixed(600)", 0.001, policy=policy), 2000, link_delay_us=7)
    assert result.p50_us == result.p99_us == 614
    assert result.completed == 1800


@EVERY_POLICY
def test_every_request_is_accounted_for_with_every_feature_on(policy):
    queues = [{"name": "a", "weight": 2}, {"name": "b"}, {"name": "c", "priority": 1}]
    traffic = [
        {"name": "a", "queue": "a", "load": 0.5, "workload": MOSTLY_SHORT, "packets": 3},
        {"name": "b", "queue": "b", "load": 0.4, "locality": "left"},
        {"name": "c", "queue": "c", "load": 0.3, "service": "few"},
    ]
    busy = rack(
        UNEQUAL,
        policy=policy,
        queues=queues,
        traffic=traffic,
        localities=LEFT,
        services=[{"name": "all"}, {"name": "few", "servers": ["s2", "s7", "s8"]}],
        scheduler={"max_queue": 20},
        timing={"retry": "1ms", "deadline": "2ms", "heartbeat": "1ms"},
    )
    result = run(busy, 50_000, loss=0.05)
    assert result.completed + result.refused + result.lost == 45_000
    assert min(result.completed, result.refused, result.lost) > 0


@EVERY_POLICY
def test_a_locality_gets_only_its_own_servers(policy):
    traffic = [{"name": "held", "locality": "left", "load": 0.4}, {"name": "free", "load": 0.01}]
    held = run(rack(policy=policy, localities=LEFT, traffic=traffic)).classes["held"]
    assert held.overloaded
    idle = 10e-6 if policy == "draconis" else 0
    assert held.throughput_rps == pytest.approx(14 / (50e-6 + idle), rel=0.03)


@pytest.mark.parametrize(
    ("workers", "policy", "load", "overloaded"),
    [
        (EQUAL, "power-of-k", 0.97, False),
        (EQUAL, "global", 1.0, True),
        (EQUAL, "idle-first", 1.5, True),
        # Random dispatch fills the small servers at 8 × 4 / 44 = 0.727.
        (UNEQUAL, "random", 0.68, False),
        (UNEQUAL, "random", 0.76, True),
    ],
)
def test_overload_is_reported_even_if_no_queue_fills(workers, policy, load, overloaded):
    result = run(rack(workers, load=load, policy=policy, scheduler={"max_queue": 100_000}))
    assert (result.overloaded, result.refused) == (overloaded, 0)


def test_a_full_queue_refuses_what_the_workers_cannot_serve():
    result = run(rack(load=2, scheduler={"max_queue": 50}))
    assert result.refused / 180_000 == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("policy", ["power-of-k", "global"])
def test_backlogged_queues_share_by_weight(policy):
    classes = run(two_queues({"weight": 3}, {"weight": 1}, (1, 1), policy=policy)).classes
    assert classes["a"].throughput_rps / classes["b"].throughput_rps == pytest.approx(3, rel=0.03)


def test_a_tighter_target_waits_less():
    classes = run(two_queues({"target": 100}, {"target": 1000}, (0.45, 0.45), workers=[2])).classes
    assert classes["a"].mean_us < classes["b"].mean_us / 2


def test_only_the_lower_priority_is_overloaded():
    result = run(two_queues({}, {"priority": 1}, (0.9, 0.5)))
    assert result.overloaded and result.classes["a"].overloaded
    assert not result.classes["b"].overloaded


def test_global_preempts_wherever_the_lower_priority_runs():
    queues = [{"name": "low"}, {"name": "high", "priority": 1}]
    traffic = [
        {"name": "low", "queue": "low", "locality": "right", "load": 0.6},
        {"name": "high", "queue": "high", "load": 0.05, "workload": "fixed(50)"},
    ]
    right = [{"name": "right", "servers": ["s2"]}]
    both = rack([1, 1], policy="global", queues=queues, traffic=traffic, localities=right)
    assert run(both).classes["high"].p99_us == 60


def test_dependent_requests_keep_the_offered_rate():
    result = run(rack(traffic=[{"steps": 4, "load": 0.5}]))
    assert result.completed == 180_000
    assert result.throughput_rps == pytest.approx(560_000, rel=0.02)


def test_each_of_four_links_loses_packets_and_a_retry_mends_it():
    result = run(rack(load=0.3), loss=0.02)
    assert result.retries_per_request == pytest.approx(1 / 0.98**4 - 1, rel=0.05)
    assert result.lost == 0
    assert result.first_try_p99_us < 300 < 250_000 < result.p99_us


def test_the_time_scale_shortens_wall_clock_time_outs():
    result = run(rack(workload="fixed(50)", load=0.1), loss=0.01, time_scale=100)
    assert 2560 <= result.p99_us <= 2620


@pytest.mark.parametrize(("heartbeat", "mended"), [("1ms", True), ("60min", False)])
def test_a_heartbeat_mends_a_load_that_a_lost_reply_left_high(heartbeat, mended):
    pair = rack([1, 1], load=0.1, timing={"heartbeat": heartbeat})
    world = build_world(pair, Settings(requests=2000), module_for(pair))
    assert not advance(world, 1000)
    while world.run["open"]:
        advance(world, 1)
    # The only registers are the copies of the loads, each with a cell for every server.
    loads = world.switch.registers.view("u2").reshape(pair.k, -1)
    loads[:, 1] = 500
    assert advance(world, 10**6)
    assert (loads[:, 1] < 500).all() == mended


def test_a_file_of_service_times_is_drawn_from_evenly(tmp_path):
    (tmp_path / "times").write_text("\n".join(str(time) for time in range(1, 201)))
    result = run(rack(workload=str(tmp_path / "times"), load=0.01), link_delay_us=0)
    assert result.p50_us == pytest.approx(100.5, abs=1.5)
    assert result.p99_us in (198, 199)


def test_the_idle_p99_of_a_mix_is_what_an_idle_rack_shows():
    traffic = [{"name": "a", "workload": "exp(50)"}, {"name": "b", "workload": "exp(400)"}]
    mix = at_load(rack(traffic=traffic), 0.01)
    assert run(mix, 1_000_000).p99_us == pytest.approx(idle_p99_us(mix), rel=0.02)


def test_max_load_of_one_worker_is_where_mm1_is_a_fifth_slower():
    one = rack([1], scheduler={"discipline": "fcfs"}, link_delay=0)
    found = find_max_load(one, Settings(requests=300_000))
    assert found.max_load == pytest.approx(1 - 1 / 1.2, abs=0.015)
    assert found.result.load == found.max_load


@pytest.mark.parametrize("bad", [{"requests": 0}, {"loss": 1}, {"loss": float("nan")}])
def test_settings_out_of_range_are_refused(bad):
    with pytest.raises(InputError, match="out of range"):
        Settings(**bad)


def test_one_failure_stops_a_simulation_that_would_run_for_an_hour():
    started = threading.Event()

    def endless(tell):
        started.set()
        return simulate(rack(), Settings(requests=10**10), tell)

    def failing(tell):
        started.wait()
        raise InputError("no")

    with pytest.raises(InputError):
        run_all({1: endless, 2: failing}, 2, lambda _: None)


@pytest.mark.timeout(120, method="thread")
def test_ctrl_c_stops_a_simulation_whose_own_thread_takes_the_signal():
    def endless(tell):
        simulate(rack(), Settings(requests=10**5), tell)  # by its end, the main thread is waiting
        signal.pthread_kill(threading.get_ident(), signal.SIGINT)
        return simulate(rack(), Settings(requests=10**10), tell)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run_all({1: endless}, 1, lambda _: None)
    finally:
        signal.signal(signal.SIGINT, before)
