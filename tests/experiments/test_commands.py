import csv
import json
import subprocess
import sys
from xml.etree import ElementTree

import pytest

from racksched.experiments.figures import FIGURES, knee_load
from racksched.experiments.plot import latency_panel
from racksched.experiments.points import Point
from tests.support.tools import ROOT, needs_testbed, racksched_json

SMALL = "--servers", 4, "--requests", 20_000


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_simulate_prints_one_json_object_that_follows_the_flags(command):
    flags = "--workload", "fixed(100)", "--load", 0.1, "--link-delay-us", 20
    status, out, _ = command("simulate", *SMALL, *flags, "--json")
    result = json.loads(out)
    assert (status, result["format"], result["p50_us"]) == (0, 1, 140)
    assert result["throughput_rps"] == pytest.approx(28_000, rel=0.03)


def test_the_quantum_and_the_discipline_can_be_set(command):
    def p50(*flags):
        rack = "--servers", 1, "--workers", 1, "--workload", "bimodal(90%-10,10%-2000)"
        return json.loads(command("simulate", *rack, "--requests", 20_000, *flags, "--json")[1])[
            "p50_us"
        ]

    assert p50("--discipline", "fcfs") > p50() > p50("--quantum-us", 25)
    assert p50("--discipline", "processor-sharing") == p50("--quantum-us", 25)


def test_the_search_reports_a_load_that_meets_its_limit(command):
    found = json.loads(command("simulate", *SMALL, "--find-max-load", "--json")[1])
    assert 0.85 < found["max_load"] == found["load"] < 1
    assert found["p99_us"] <= found["limit_us"]


def test_people_are_told_of_overload_and_of_a_run_too_short_to_settle(command):
    status, out, notes = command("simulate", "--servers", 8, "--load", 1.2, "--requests", 2000)
    assert status == 0 and "Simulated" in out
    assert "overloaded" in notes and "--requests 5600" in notes


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("simulate", *SMALL, "--loss", 0.9), "--loss"),
        (("simulate", *SMALL, "--requests", 0), "--requests"),
        (("simulate", *SMALL, "--quantum-us", 0), "--quantum-us"),
        (("sweep", *SMALL, "--out", "plot.jpg"), ".png or .svg"),
        (("sweep", *SMALL, "--policies", "random,fastest"), "fastest"),
        (("sweep", *SMALL, "--loads", "0.5,,0.7"), "--loads"),
        (("sweep", *SMALL, "--load", 0.5, "--loads", 0.6), "only --loads"),
        (
            ("sweep", *SMALL, "--source", "testbed", "--policies", "random,global"),
            "only in the sim",
        ),
        (("sweep", *SMALL, "--source", "testbed", "--loss", 0.1), "only the simulator"),
        (("compare", *SMALL, "--load", 0.5), "leave it out"),
        (("compare", *SMALL, "--policies", "nothing.p4.j2"), "nothing.p4.j2"),
        (("compare", *SMALL, "--jobs", 2, "--cluster", "127.0.0.1:1"), "--jobs is for this"),
        (("simulate", *SMALL, "--slo", "fast"), "does not end in a duration"),
        (("simulate", *SMALL, "--slo", "p100=1ms"), "p100 is out of range"),
        (("simulate", *SMALL, "--slo", "put=1ms"), "unknown class 'put'"),
        (("simulate", *SMALL, "--load", 0.5, "--rate", "1k"), "give only one"),
        (("simulate", *SMALL, "--rate", "9M"), "can do 560,000 requests a second"),
        (("simulate", *SMALL, "--plot", "a.png", "--trace", "a.csv"), "give --trace another"),
        (("sweep", *SMALL, "--k", "2,9"), "--k: k: 9 is out of range"),
        (("sweep", *SMALL, "--vary", "quantom=1,2"), "--vary: unknown key 'quantom'"),
        (("sweep", *SMALL, "--k", 2, "--vary", "k=3,4"), "given twice"),
        (("sweep", *SMALL, "--ylim", "5,1"), "is no range"),
        (("compare", *SMALL, "--seeds", 0), "--seeds"),
        (("figures", "equal", "scale"), "did you mean 'scaling'"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(command, tmp_path, words, cause):
    status, out, notes = command(*words)
    assert (status, out, list(tmp_path.iterdir())) == (2, "", [])
    assert cause in notes


def test_a_sweep_saves_a_plot_and_the_same_points_that_simulate_gives(command, tmp_path):
    flags = "--policies", "random,idle-first", "--loads", "0.9,0.5,1.2", "--hand-backs", 1
    assert command("sweep", *SMALL, *flags, "--out", "new/p99.svg", "--jobs", 2)[0] == 0
    ElementTree.parse(tmp_path / "new/p99.svg")
    rows = rows_of(tmp_path / "new/p99.csv")
    assert [(row["format"], row["curve"], row["load"], row["overloaded"]) for row in rows] == [
        ("1", policy, load, str(load == "1.2"))
        for policy in ("random", "idle-first")
        for load in ("0.5", "0.9", "1.2")
    ]
    same = "--policy", "idle-first", "--load", 0.9, "--hand-backs", 1, "--json"
    assert float(rows[4]["p99_us"]) == json.loads(command("simulate", *SMALL, *same)[1])["p99_us"]


def test_a_sweep_over_any_number_records_each_rows_parameters_and_class(command, tmp_path):
    (tmp_path / "rack.yaml").write_text("traffic: [{name: a}, {name: b, workload: exp(200)}]\n")
    flags = "--k", "2,3", "--link-delay-us", "5,0.05ms", "--rate", "70k", "--seed", 7
    drawing = "--policies", "random,power-of-k", "--out", "p.pdf", "--ylim", "1ms"
    result = json.loads(command("sweep", "rack.yaml", *SMALL, *flags, *drawing, "--json")[1])
    assert result["axis"] == "link_delay_us"
    assert (tmp_path / "p.pdf").read_bytes().startswith(b"%PDF")
    rows = rows_of(tmp_path / "p.csv")
    keys = "policy", "k", "link_delay_us", "class", "offered_rps", "seed"
    assert sorted(tuple(row[key] for key in keys) for row in rows) == sorted(
        (policy, k, delay, *traffic, "7")
        for policy, k in (("random", "2"), ("power-of-k", "2"), ("power-of-k", "3"))
        for delay in ("5", "50")
        for traffic in (("(together)", "70000.0"), ("a", "56000.0"), ("b", "14000.0"))
    )
    near, far = (point["classes"]["a"]["p50_us"] for point in result["points"][:2])
    assert far - near == pytest.approx(90, abs=1)


@pytest.mark.parametrize(
    ("words", "theirs"),
    [
        (("sweep", *SMALL, "--policy", "random", "--load", 0.5), "sweep.png"),
        (("sweep", *SMALL, "--policy", "random", "--load", 0.5, "--out", "a.svg"), "a.csv"),
        (("simulate", *SMALL, "--plot", "a.svg"), "a.csv"),
        (
            ("figures", "priority", "--requests", 200, "--out", ".", "--format", "svg"),
            "priority.svg",
        ),
    ],
)
def test_a_file_that_was_not_named_is_replaced_only_if_ours_or_forced(
    command, tmp_path, words, theirs
):
    (tmp_path / theirs).write_text("mine\n")
    status, _, notes = command(*words)
    assert (status, "--force" in notes, (tmp_path / theirs).read_text()) == (2, True, "mine\n")
    assert [command(*words, "--force")[0], command(*words)[0]] == [0, 0]


@pytest.mark.parametrize("theirs", ["equal.csv", "equal-max-load.csv", "equal-knees.csv"])
def test_figures_leaves_alone_every_table_that_is_not_ours(command, tmp_path, theirs):
    (tmp_path / theirs).write_text("mine\n")
    assert command("figures", "equal", "--out", ".")[0] == 2


def test_an_unmarked_picture_is_ours_only_beside_a_releases_table(command, tmp_path):
    from matplotlib.figure import Figure

    words = "sweep", *SMALL, "--policy", "random", "--load", 0.5
    Figure().savefig(tmp_path / "sweep.png")
    (tmp_path / "sweep.csv").write_text("format,curve,source,load\n")
    assert command(*words)[0] == 0
    Figure().savefig(tmp_path / "sweep.png")
    assert command(*words)[0] == 2


def test_a_plot_never_shows_an_overloaded_point_as_a_latency():
    def shown(last_p99):
        points = [
            Point("a", "simulator", load, 1, 1, 50, p99, None, None, load > 1)
            for load, p99 in ((0.5, 100), (1.1, last_p99), (1.2, 9999))
        ]
        return latency_panel("", points).series[0].xs

    assert shown(last_p99=150) == [0.5]
    assert shown(last_p99=5000) == [0.5, 1.1]


def test_a_knee_is_where_a_steady_curve_crosses_the_limit():
    points = [
        Point("a", "simulator", load, 1, 1, 50, p99, None, None, load > 1)
        for load, p99 in ((0.5, 100), (0.7, 300), (1.1, 400))
    ]
    assert [knee_load(points, limit) for limit in (50, 200, 350)] == [0, 0.6, 0.7]


@pytest.mark.full
@needs_testbed
def test_a_testbed_sweep_gives_latencies_at_the_racks_own_scale(tmp_path):
    flags = "--servers", 2, "--workload", "fixed(50)", "--policy", "random", "--load", 0.2
    where = "--source", "testbed", "--switch", "builtin", "--duration", 1
    (point,) = racksched_json("sweep", *flags, *where, "--out", tmp_path / "a.png")["points"]
    assert point["source"] == "builtin"
    assert point["throughput_rps"] == pytest.approx(point["offered_rps"], rel=0.4)
    assert 50 <= point["p50_us"] <= point["p99_us"]


@pytest.mark.full
@needs_testbed
def test_a_run_is_drawn_over_time_with_every_request_in_a_window(tmp_path):
    flags = "--servers", 2, "--load", 0.3, "--switch", "builtin", "--duration", 2
    figures = racksched_json("run", *flags, "--plot", tmp_path / "a.svg")
    ElementTree.parse(figures["plot"])
    assert sum(int(row["completed"]) for row in rows_of(tmp_path / "a.csv")) == figures["completed"]


@pytest.mark.full
@needs_testbed
def test_a_run_reports_a_policys_counts_and_its_capture_is_explained(tmp_path):
    rack = "--servers", 3, "--policy", ROOT / "examples/peak-ewma.p4.j2"
    how = "--load", 0.3, "--switch", "builtin", "--duration", 1, "--pcap", tmp_path / "a.pcap"
    figures = racksched_json("run", *rack, *how)
    assert figures["choice_used"] == 1 and "overruled" in figures["policy_counts"]
    shown = racksched_json("explain", *rack, "--pcap", tmp_path / "a.pcap", "--show", "1-400")
    assert {"first", "reply", "report"} <= {packet["event"] for packet in shown["packets"]}
    assert not {"forged", "rejected"} & {packet["event"] for packet in shown["packets"]}


@pytest.mark.parametrize(
    "names", [("priority",), pytest.param(tuple(FIGURES), marks=pytest.mark.full)]
)
def test_each_figure_comes_with_its_points(command, tmp_path, names):
    assert command("figures", *names, "--requests", 5000)[0] == 0
    for name in names:
        assert (tmp_path / f"figures/{name}.png").read_bytes().startswith(b"\x89PNG")
        assert len({row["curve"] for row in rows_of(tmp_path / f"figures/{name}.csv")}) > 1


def test_help_needs_none_of_the_heavy_libraries():
    script = (
        "import sys; from racksched.cli.main import build_parser;"
        "build_parser(['simulate', 'sweep', 'figures', 'compare']);"
        "print(sorted({'numba', 'numpy', 'matplotlib'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"
