"""Comparisons, traces, users' policies and clusters, from the command line."""

import json
import os
import signal
import statistics
from collections import Counter
from functools import partial

import pytest

import racksched
from racksched.model.rack import BASELINES, POLICIES
from tests.experiments.test_commands import SMALL, rows_of
from tests.support.tools import ROOT

ALWAYS_THE_FIRST = """control Policy(in headers_t hdr, in metadata_t meta, inout server_t choice) {
    apply {
        choice = 1;
    }
}
"""


def compared(command, *words):
    status, out, notes = command("compare", *words, "--json")
    assert status == 0, notes
    return json.loads(out)


@pytest.mark.full
def test_compare_tries_every_policy_and_names_the_best_that_a_switch_can_run(command):
    result = compared(command, *SMALL, "--workload", "bimodal(50%-50,50%-500)")
    policies = result["policies"]
    assert {*policies} == {*POLICIES, *BASELINES} and policies["global"]["share_of_ideal"] == 1
    assert policies[result["best"]]["max_load"] == max(policies[n]["max_load"] for n in POLICIES)
    assert policies["random"]["share_of_ideal"] < 0.7 < policies[result["best"]]["share_of_ideal"]
    for name, each in policies.items():
        low, high = each["max_load_interval"]
        assert low <= each["max_load"] <= high < low + 0.2
        assert each["share_of_ideal"] == each["max_load"] / result["ideal_max_load"]
        assert each["runs_on_switch"] == (name in POLICIES)


@pytest.mark.full
def test_stock_servers_are_compared_and_swept_under_the_policies_that_suit_them(command, tmp_path):
    (tmp_path / "dns.yaml").write_text("servers: 4\nservices: [{speaks: dns}]\n")
    policies = compared(command, "dns.yaml", "--requests", 5000)["policies"]
    assert set(policies) == {*POLICIES, *BASELINES} - {"idle-first", "shortest", "horus"}
    assert policies["least-outstanding"]["max_load"] > policies["random"]["max_load"]
    points = racksched.sweep("dns.yaml", load=0.5, requests=5000).points
    assert [each.curve for each in points] == [
        "least-outstanding",
        "random",
        "power-of-k",
        "global",
    ]


def test_compare_agrees_with_simulate_and_never_recommends_a_baseline(command):
    result = compared(command, *SMALL, "--policies", "random,horus")
    alone = command("simulate", *SMALL, "--policy", "horus", "--find-max-load", "--json")[1]
    assert result["policies"]["horus"]["max_load"] == json.loads(alone)["max_load"]
    assert ([*result["policies"]], result["best"]) == (["random", "horus"], "random")


def test_a_bad_policy_file_is_worse_than_random_under_its_own_name(command, tmp_path):
    (tmp_path / "lazy.p4.j2").write_text(ALWAYS_THE_FIRST)
    policies = compared(command, *SMALL, "--policies", "lazy.p4.j2,random")["policies"]
    assert policies["lazy"]["max_load"] < 0.25 < policies["random"]["max_load"]
    (tmp_path / "lazy.p4.j2").write_text(ALWAYS_THE_FIRST.replace("choice = 1", "chioce = 1"))
    status, _, notes = command("compare", *SMALL, "--policies", "lazy.p4.j2")
    assert status == 2 and "lazy.p4.j2:3: " in notes


def test_a_racks_own_template_is_compared_and_each_class_is_drawn(command, tmp_path):
    (tmp_path / "rack.yaml").write_text(
        f"servers: 4\ncustom_select: {ROOT}/examples/threshold.p4.j2\ntracking: work-left\n"
        "traffic: [{name: a, workload: exp(50)}, {name: b, workload: exp(200)}]\n"
    )
    flags = "--policies", "random", "--requests", 5000, "--out", "curves.svg"
    assert [*compared(command, "rack.yaml", *flags)["policies"]] == ["random", "threshold"]
    drawn = {(row["panel"], row["curve"]) for row in rows_of(tmp_path / "curves.csv")}
    assert drawn == {(p, c) for p in ("All requests", "a", "b") for c in ("random", "threshold")}
    # Both classes offer the same work, so the one with shorter requests has four fifths of them.
    half = {r["panel"]: r for r in rows_of(tmp_path / "curves.csv") if r["load"] == "0.5"}
    assert [float(row["offered_rps"]) for row in half.values()] == [175_000, 140_000, 35_000]


@pytest.mark.parametrize(
    ("calls", "target", "runs"),
    [("take();", "tofino", "unchecked"), ("take(); remember();", "tofino", "no")],
)
def test_a_tofino_is_said_to_run_only_what_was_checked(command, tmp_path, calls, target, runs):
    text = (ROOT / "examples/last-idle.p4.j2").read_text().replace("take();", calls)
    (tmp_path / "mine.p4.j2").write_text(text)
    (tmp_path / "rack.yaml").write_text(f"servers: 4\nswitch: {{target: {target}}}\n")
    out = command("compare", "rack.yaml", "--policies", "mine.p4.j2", "--requests", 5000)[1]
    assert next(line for line in out.splitlines() if line.startswith("mine ")).split()[-1] == runs
    assert "your switch can run is mine" not in out


def test_a_trace_replays_as_it_is_with_its_classes_and_its_latencies(command, tmp_path):
    (tmp_path / "rack.yaml").write_text(
        "servers: 1\ntraffic: [{name: a, arrivals: bursts}, {name: b, workload: exp(200)}]\n"
    )
    first = json.loads(
        command("simulate", "rack.yaml", *SMALL[2:], "--trace", "t.csv", "--json")[1]
    )
    for rack in (("rack.yaml",), ("--servers", 1)):
        status, out, notes = command("simulate", *rack, "--arrivals", "t.csv", "--json")
        again = json.loads(out)
        assert (status, "warning" in notes) == (0, False)
        assert again["workloads"]["b"]["arrivals"]["service_column"] == "service_us"
        for name, figures in first["classes"].items():
            for key in ("completed", "mean_us", "p99_us"):
                assert again["classes"][name][key] == pytest.approx(figures[key], rel=0.002)


def test_a_trace_has_a_row_for_each_request_and_leaves_the_result_alone(command, tmp_path):
    (tmp_path / "rack.yaml").write_text(
        "servers: 2\nscheduler: {max_queue: 4}\ntiming: {retry: 1ms, deadline: 1.5ms}\n"
    )
    words = "simulate", "rack.yaml", "--requests", 70_000, "--loss", 0.02, "--load", 0.95, "--json"
    result = json.loads(command(*words, "--trace", "t.csv")[1])
    assert result == json.loads(command(*words)[1])
    rows = sorted(rows_of(tmp_path / "t.csv"), key=lambda row: float(row["start_us"]))
    assert len(rows) == 70_000
    outcomes = Counter(row["outcome"] for row in rows[7000:])
    assert outcomes == {key: result[key] for key in ("completed", "refused", "lost")}
    done = [row for row in rows[7000:] if row["outcome"] == "completed"]
    assert statistics.fmean(float(r["latency_us"]) for r in done) == pytest.approx(
        result["mean_us"]
    )
    assert {(row["class"], row["server"]) for row in done} == {("all", "s1"), ("all", "s2")}


def test_a_trace_replaces_only_a_trace(command, tmp_path):
    (tmp_path / "times.csv").write_text("50\n")
    status, _, notes = command("simulate", *SMALL, "--trace", "times.csv")
    assert status == 2 and "holds something else" in notes
    words = "simulate", "--servers", 1, "--requests", 1000, "--trace", "t.csv"
    assert [command(*words)[0], command(*words)[0]] == [0, 0]


@pytest.mark.full
def test_a_cluster_gives_the_same_figures_even_if_a_worker_is_killed(command, tmp_path):
    distributed = pytest.importorskip("distributed")
    (policy := tmp_path / "mine.p4.j2").write_text((ROOT / "examples/last-idle.p4.j2").read_text())
    sweep = partial(
        racksched.sweep,
        servers=8,
        policies=[policy, "random"],
        loads=[n / 20 for n in range(1, 13)],
        requests=10**5,
    )
    alone = sweep().points
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, **local) as cluster:
        victims = [cluster.workers[0].pid]

        def sabotage(done):
            policy.unlink(missing_ok=True)  # as on another machine
            if done > 0.2 and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        assert sweep(cluster=cluster.scheduler_address, progress=sabotage).points == alone
        assert not victims
        for words in (
            ("compare", *SMALL, "--policies", "idle-first"),
            ("sweep", *SMALL, "--loads", 0.5),
            ("figures", "locality", "--requests", 2000),
        ):
            outputs = []
            for where in ((), ("--cluster", cluster.scheduler_address)):
                status, out, _ = command(*words, *where, "--json")
                tables = {path: path.read_text() for path in tmp_path.rglob("*.csv")}
                outputs.append((status, out, tables))
            assert outputs[0] == outputs[1] and status == 0
