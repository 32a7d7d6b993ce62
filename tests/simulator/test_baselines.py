"""The policies that only the simulator has do what their descriptions say."""

import pytest

from tests.simulator.racks import rack, run


@pytest.mark.parametrize("policy", ["global", "jbsq", "draconis"])
def test_a_central_queue_schedules_dependent_requests_like_any_others(policy):
    alone, in_sets = (
        run(rack([7] * 4, policy=policy, traffic=[{"load": 0.6, "steps": steps}]), 100_000)
        for steps in (1, 4)
    )
    assert in_sets.p50_us == pytest.approx(alone.p50_us, rel=0.05)


@pytest.mark.parametrize("policy", ["client", "horus"])
def test_a_baseline_ignores_the_racks_tracking(policy):
    usual = run(rack(policy=policy), 20_000)
    assert run(rack(policy=policy, tracking="work-left"), 20_000) == usual


def test_an_event_gives_no_work_to_a_server_that_runs_no_such_service():
    of = rack(
        [1, 7],
        policy="global",
        services=[{"name": "a", "servers": ["s1"]}],
        traffic=[{"load": 0.5, "service": "a"}],
        events=[{"at": "1ms", "slow": "s2", "speed": 0.9}],
    )
    assert run(of, 20_000).throughput_rps == pytest.approx(20_000, rel=0.1)


@pytest.mark.parametrize("priority", [1, 0], ids=["preempted", "quantum over"])
def test_under_global_a_request_that_loses_its_worker_moves_to_an_idle_one(priority):
    of = rack(
        [1, 7],
        policy="global",
        localities=[{"name": "first", "servers": ["s1"]}],
        queues=[{"name": "anywhere"}, {"name": "pinned", "priority": priority}],
        traffic=[
            {"name": "pinned", "load": 0.05, "locality": "first", "queue": "pinned"},
            {"name": "anywhere", "workload": "fixed(600)", "load": 0.02, "queue": "anywhere"},
        ],
    )
    assert run(of, 200_000).classes["anywhere"].p99_us == pytest.approx(610, rel=0.01)
