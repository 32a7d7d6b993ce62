"""`racksched.simulate`, `sweep` and `compare`, as a notebook calls them."""

import json
import math
import statistics

import numpy as np
import pytest
from matplotlib.figure import Figure

import racksched
from racksched.experiments.over_time import TraceWindows
from racksched.experiments.seeds import student_t
from racksched.experiments.slo import Slo, parse_slos
from racksched.model.trace import TraceRow

SMALL = {"servers": 4, "requests": 20_000}
# This is an M/M/1 queue, whose latency is exponential with a mean of 50 / (1 - load).
MM1 = {"servers": 1, "workers": 1, "link_delay": 0, "discipline": "fcfs", "policy": "random"}


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_a_result_has_the_json_keys_as_attributes_from_a_path_a_rack_or_keywords(command, tmp_path):
    (tmp_path / "rack.yaml").write_text("servers: 4\nk: 3\n")
    printed = json.loads(command("simulate", "rack.yaml", "--requests", 20_000, "--json")[1])
    for rack, keys in (("rack.yaml", {}), (racksched.load_rack(servers=4), {"k": 3})):
        result = racksched.simulate(rack, requests=2e4, **keys)
        assert json.loads(json.dumps(result.to_json())) == printed
        assert [key for key in printed if not hasattr(result, key)] == []
    assert (result.rack.k, result.seed, result.version) == (3, 1, racksched.__version__)
    (row,) = result.to_frame().itertuples()
    assert (row.p99_us, row.k, row.seed) == (printed["p99_us"], 3, 1)


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("2ms", [Slo(2000)]),
        (500, [Slo(500)]),
        (np.int64(500), [Slo(500)]),
        ("p99.9 < 5ms, get=1ms", [Slo(5000, 99.9), Slo(1000, 99, "get")]),
        (["get:p999=1s", "P50:9us"], [Slo(1e6, 99.9, "get"), Slo(9, 50)]),
    ],
)
def test_a_limit_may_name_a_percentile_and_a_class(written, expected):
    assert list(parse_slos(written)) == expected


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        ({"slo": "2,5ms"}, "2,5ms"),
        ({"jobs": -1}, "give 1 or more"),
        ({"quantum": 25, "quantum_us": 50}, "given twice"),
    ],
)
def test_an_argument_that_could_be_misread_is_refused(arguments, remedy):
    with pytest.raises(racksched.InputError, match=remedy):
        racksched.sweep(loads=[0.5], **SMALL, **arguments)


@pytest.mark.parametrize(("slo", "percentile", "limit"), [("0.5ms", 99, 500), ("p50=70", 50, 70)])
def test_max_load_under_an_slo_is_where_mm1_reaches_it(slo, percentile, limit):
    found = racksched.simulate(slo=slo, requests=100_000, **MM1)
    theory = 1 + 50 * math.log(1 - percentile / 100) / limit
    assert (found.max_load, found.limit_us) == (pytest.approx(theory, abs=0.025), limit)
    assert found.max_rate_rps == pytest.approx(found.max_load * 20_000)
    assert [each.met for each in found.slos] == [True]


def test_each_class_can_have_its_own_limit_and_a_given_rate_is_only_judged():
    keys = MM1 | {"traffic": [{"name": "get"}, {"name": "scan", "workload": "exp(200)"}]}

    def run(slo, **more):
        return racksched.simulate(slo=slo, requests=20_000, **keys, **more)

    gets, both = run("GET=1.5ms"), run("each=1.5ms")
    assert both.max_load < gets.max_load
    assert gets.classes["get"].p99_us <= 1500 < gets.classes["scan"].p99_us
    judged = run("each=1.5ms", rate=gets.max_rate_rps)
    assert (judged.max_load, [each.met for each in judged.slos]) == (None, [True, False])
    assert run("10us").max_load == 0


def test_seeds_give_the_mean_and_students_interval_of_the_single_runs():
    p99s = [racksched.simulate(seed=seed, **SMALL).p99_us for seed in (5, 6, 7)]
    result = racksched.simulate(seed=5, seeds=3, **SMALL)
    mean, margin = statistics.fmean(p99s), 4.303 * statistics.stdev(p99s) / math.sqrt(3)
    assert ([run.p99_us for run in result.runs], result.completed) == (p99s, 3 * 18_000)
    for each in (result, result.classes["all"]):
        assert each.p99_interval_us == pytest.approx((mean - margin, mean + margin))
    (point,) = racksched.sweep(policy="power-of-k", load=0.8, seed=5, seeds=3, **SMALL).points
    assert (point.p99_us, point.p99_high_us) == pytest.approx((mean, mean + margin))
    assert [student_t(n) for n in (6, 11, 99)] == pytest.approx([2.447, 2.201, 1.984], abs=0.003)


@pytest.mark.parametrize("seeds", [1, pytest.param(4, marks=[pytest.mark.full, pytest.mark.ci])])
def test_compare_says_which_policies_it_cannot_tell_apart(seeds, ax):
    # With equal servers, hashing a request's ID is as good as choosing at random.
    policies = ["random", "hash", "power-of-k"]
    result = racksched.compare(policies=policies, seeds=seeds, slo="350us", **SMALL)
    tied = {name: each.tied_with for name, each in result.policies.items()}
    assert tied == {"random": ("hash",), "hash": ("random",), "power-of-k": ()}
    assert result.best == result.ranking[0] == result.to_frame()["name"][0] == "power-of-k"
    widths = [bar.get_width() for bar in result.plot(ax).patches]
    assert widths == [result.policies[name].max_load for name in result.ranking]


def test_compare_ranks_policies_against_the_ideal_under_the_same_conditions():
    result = racksched.compare(
        policies=["random", "global"], workload=["exp(50)", "fixed(9)"], **SMALL
    )
    assert result.best_under == {
        each: f"random, {each}" for each in ("workload=exp(50)", "workload=fixed(9)")
    }
    one, other, *ideals = result.policies.values()
    for own, ideal in zip((one, other), ideals, strict=True):
        assert (own.limit_us, own.share_of_ideal) == (ideal.limit_us, own.max_load / ideal.max_load)
    assert one.limit_us > 10 * other.limit_us


def test_a_sweep_draws_on_the_given_axes_along_the_varied_number(ax):
    result = racksched.sweep(k=range(1, 4), load=0.9, **SMALL)
    assert result.plot(ax, ylim=(100, 900)) is ax
    (line,) = ax.get_lines()
    frame = result.to_frame()
    assert (line.get_label(), list(line.get_xdata())) == ("power-of-k", [1, 2, 3])
    assert list(line.get_ydata()) == list(frame["p99_us"])
    assert (ax.get_xlabel(), ax.get_ylim()) == ("k", (100, 900))
    assert frame["p99_us"][0] > 1.3 * frame["p99_us"][1]


def test_a_closed_loop_is_swept_over_its_callers():
    result = racksched.sweep(
        arrivals={"callers": 1}, vary={"arrivals.callers": [1, 2]}, policy="random", **SMALL
    )
    one, two = (point.throughput_rps for point in result.points)
    assert (one, two) == pytest.approx((1e6 / 60, 2e6 / 60), rel=0.03)


def test_a_stalled_server_shows_in_the_plot_over_time(ax):
    events = [{"at": "20ms", "stall": "s2", "for": "5ms"}]
    result = racksched.simulate(events=events, policy="random", load=0.5, **SMALL)
    peaks = {line.get_label(): line for line in result.plot(ax, "load").get_lines()}
    top, when = max(zip(peaks["s2"].get_ydata(), peaks["s2"].get_xdata(), strict=True))
    assert 24 < when < 26 and top > 20 * max(peaks["s1"].get_ydata())


def test_a_long_trace_is_summed_into_few_windows_that_keep_littles_law():
    windows = TraceWindows(racksched.load_rack(servers=2))
    windows.add(TraceRow(10 * n, 10 * n + 30, 5, "all", "s1", "completed") for n in range(20_000))
    found = windows.windows()
    assert len(found) <= 100 and sum(each.completed for each in found) == 20_000
    middle = found[len(found) // 2]
    assert middle.outstanding == pytest.approx({"s1": 3, "s2": 0}, rel=0.01)
    assert (middle.p99_us, middle.throughput_rps) == pytest.approx((30, 1e5), rel=0.01)


def test_progress_is_reported_and_an_interruption_stops_the_work():
    seen = []

    def interrupt(done):
        seen.append(done)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        racksched.simulate(servers=4, requests=10**10, progress=interrupt)
    with pytest.raises(KeyboardInterrupt):
        racksched.sweep(
            servers=4, policy="random", requests=[1e4, 1e10], load=0.5, progress=interrupt
        )
    assert 0 < seen[0] < 0.01 and seen[1] == 0.5


def test_doubtful_input_warns_and_bad_input_names_its_argument():
    with pytest.warns(racksched.InputWarning, match="may not settle"):
        racksched.simulate(servers=8, requests=1000)
    for keys, cause in (
        ({"k": 9}, "argument k: "),
        ({"polcy": "random"}, "did you mean 'policy'"),
        ({"load": [0.1, 0.2]}, "use sweep"),
        ({"seeds": 0}, "seeds is 0"),
    ):
        with pytest.raises(racksched.InputError, match=cause):
            racksched.simulate(servers=4, **keys)
