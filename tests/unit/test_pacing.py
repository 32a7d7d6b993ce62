import pytest

from racksched import load_rack
from racksched.testbed.delays import OwnDelays
from racksched.testbed.pacing import Pace, choose_time_scale

FIGURES = {"p50_us": 1000, "p90_us": 3000, "p99_us": 6000, "completed": 10_000}


def judge_delays(figures, on_links, outside, load):
    delays = OwnDelays({})
    delays.on_links.add(on_links)
    delays.outside.add(outside)
    return delays.judge(figures, load)


def test_half_the_pace_doubles_the_scale_down_to_the_shortest_mean():
    rack = load_rack(servers=5, workers=10, traffic=[{"workload": "exp(50)", "load": 0.5}])
    scales = [choose_time_scale(rack, pace=Pace(packets, 400)) for packets in (1e4, 2e4, 1e9)]
    assert scales == [100, 50, 8]


@pytest.mark.parametrize(("stalled", "doubted"), [(0, []), (30, ["p99"]), (400, ["p90", "p99"])])
def test_stalls_warn_of_the_percentiles_that_they_may_have_decided(stalled, doubted):
    links = [40e-6] * 10_000
    judged = judge_delays(FIGURES, links, links[stalled:] + [5e-3] * stalled, 0.8)
    assert [name for name in ("p50", "p90", "p99") if name in str(judged["warnings"])] == doubted
    assert judged["link_delay_us"] == 20


def test_a_percentile_of_a_handful_of_requests_is_doubted():
    (warning,) = judge_delays(FIGURES | {"completed": 500}, [0], [0], 0.5)["warnings"]
    assert "too few requests" in warning and "p99" in warning
