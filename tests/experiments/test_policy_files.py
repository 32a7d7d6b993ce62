"""What a policy file reads in the simulator, and what reports say of it."""

import json

import pytest

import racksched
from tests.dataplane.test_policy_files import policy
from tests.experiments.test_commands import rows_of


def test_the_simulator_gives_a_policy_its_own_clock_sizes_and_latencies(tmp_path):
    names = ("sized", "timed", "early")
    declarations = "".join(f"{{% set {n} = counter('{n}') %}}{{{{ {n} }}}}" for n in names)
    body = """
        if ({{ stated_size }} == 40) { {{ sized.count() }} }
        if ({{ time_in_rack }} == 50) { {{ timed.count() }} }
        if ({{ is_first }} && {{ now }} <= 25000) { {{ early.count() }} }"""
    own = policy(tmp_path, declarations, body)
    keys = {"workload": "fixed(40)", "arrivals": "constant", "rate": 10_000, "requests": 1000}
    result = racksched.simulate(servers=1, policy=own, **keys)
    assert result.policy_counts == {"sized": 1000, "timed": 1000, "early": 250}
    assert result.choice_used == 0


@pytest.mark.full
@pytest.mark.ci
def test_a_parameter_is_swept_and_every_report_shows_the_counts(command, tmp_path):
    declarations = "{% set taken = counter('taken') %}{{ taken }}"
    body = """if ({{ is_first }} && {{ random }} < {{ parameter("share") }} * 655) {
        choice = 1; {{ taken.count() }} }"""
    rack = "--servers", 2, "--requests", 5000, "--policy", policy(tmp_path, declarations, body)
    swept = "--parameter", "share=10,40", "--parameter", "shore=1", "--load", 0.3
    status, out, notes = command("sweep", *rack, *swept)
    assert status == 0 and "no policy file reads the parameter shore" in notes
    rows = rows_of(tmp_path / "sweep.csv")
    assert [row["parameters.share"] for row in rows] == ["10", "40"]
    assert [float(row["choice_used"]) for row in rows] == pytest.approx([0.1, 0.4], abs=0.02)
    assert float(rows[1]["choice_used"]) == int(rows[1]["count.taken"]) / 5000
    assert f"mine counted taken: {int(rows[1]['count.taken']):,}" in out
    one = *rack, "--parameter", "share=40"
    assert "the policy's choice was used for " in command("simulate", *one)[1]
    standing = json.loads(command("compare", *one, "--policies", "random", "--json")[1])["policies"]
    assert (
        standing["mine"]["policy_counts"]["taken"] > 0 and standing["random"]["choice_used"] is None
    )
