"""Unmodified servers, which send no reports and preempt nothing."""

import pytest

from racksched import InputError
from tests.simulator.racks import FCFS, MOSTLY_SHORT, rack, replaying, run, traced

DNS = [{"speaks": "dns"}]


def stock(workers=(4,) * 8, load=0.85, policy="least-outstanding", services=DNS, **keys):
    return rack(workers, MOSTLY_SHORT, load, policy=policy, services=services, **keys)


def test_a_stock_server_runs_each_request_to_its_end():
    rows = traced(replaying(stock([1], policy="global"), [0, 10], [1000, 50]))
    assert [row.end_us for row in rows] == [1010, 1060]


def test_the_switchs_own_counts_come_near_one_queue_with_and_without_loss():
    ideal = run(rack([4] * 8, MOSTLY_SHORT, 0.85, policy="global", scheduler=FCFS))
    assert run(stock(policy="global")).p99_us == ideal.p99_us
    assert run(stock()).p99_us < 1.08 * ideal.p99_us
    lossy = run(stock(), loss=0.01)
    assert lossy.first_try_p99_us < 1.15 * ideal.p99_us and lossy.lost == 0


def test_a_retry_after_a_lost_reply_is_worked_on_again():
    def mean_wait(services):
        one = rack([1], "fixed(100)", 0.6, policy="global", services=services, scheduler=FCFS)
        return run(one, 50_000, loss=0.15).first_try_p99_us

    # With 28% of replies lost, the load becomes 0.83. RackSched's servers keep their answers.
    assert mean_wait(DNS) > 1.8 * mean_wait([{"speaks": "racksched"}])


@pytest.mark.full
@pytest.mark.parametrize("policy", ["least-outstanding", "power-of-k", "round-robin", "random"])
def test_workers_are_a_stock_servers_weight(policy):
    services = [{"speaks": "tcp", "l4_port": 80}]
    rows = traced(stock([2, 6], 0.7, policy, services), 40_000)
    assert sum(row.server == "s2" for row in rows) / len(rows) == pytest.approx(0.75, abs=0.05)


@pytest.mark.full
@pytest.mark.parametrize("policy", ["least-outstanding", "idle-first", "client"])
def test_a_rack_mixes_stock_and_racksched_services_through_loss_and_events(policy):
    mixed = stock(
        [4, 4, 8],
        policy=policy,
        services=[{"name": "dns", "speaks": "dns"}, {"name": "own"}],
        traffic=[
            {"name": "dns", "service": "dns", "load": 0.25},
            {"name": "own", "service": "own", "load": 0.25, "packets": 2, "steps": 2},
        ],
        events=[{"at": "50ms", "remove": "s1"}],
        timing={"retry": "1ms"},
    )
    rows = traced(mixed, 40_000, loss=0.01)
    assert {row.outcome for row in rows} == {"completed"}
    late = {(row.traffic, row.server) for row in rows if row.start_us > 60_000}
    assert late == {(name, server) for name in ("dns", "own") for server in ("s2", "s3")}


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"policy": "horus"}, "horus needs reports"),
        ({"policy": "global", "traffic": [{"packets": 2}]}, "each request is one packet"),
    ],
)
def test_what_unmodified_ends_cannot_do_is_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        run(stock(**keys))
