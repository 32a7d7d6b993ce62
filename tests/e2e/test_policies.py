"""The counting tree and users' policies, with real packets."""

import pytest

from racksched import load_rack
from racksched.testbed.drills import DRILLS
from racksched.testbed.run import RunOptions
from tests.experiments.test_compare import ALWAYS_THE_FIRST
from tests.support.tools import BMV2_IN_FULL, BUILTIN, XDP_IN_FULL, light_run, needs_xdp
from tests.support.waiting import wait_for

pytestmark = pytest.mark.full


@pytest.mark.parametrize("switch", [BUILTIN, XDP_IN_FULL, BMV2_IN_FULL])
@pytest.mark.parametrize("fault", ["loss", "server-crash", "switch-restart"])
def test_the_trees_counts_return_to_zero_after_a_fault(fault, switch):
    class Counted(DRILLS[fault]):
        def script(self):
            wait_for(self.counts_any, 10)
            yield from super().script()

        def judge(self, report):
            super().judge(report)
            wait_for(lambda: not self.counts_any(), 10)

        def counts_any(self):
            return any(each["load"]["default"] for each in self.testbed.status()["servers"])

    rack = load_rack(workers=[1, 2, 4], policy="least-outstanding", traffic=[{"load": 0.6}])
    # Long enough for a restarted XDP switch to compile the tree.
    figures = Counted(rack, RunOptions(switch, 15, time_scale=500)).run().figures
    assert all(figures["promises"].values()), figures["problems"]
    assert figures["retries"] > 0


@needs_xdp
@pytest.mark.alone
def test_a_bad_policy_file_is_worse_than_random_on_xdp(tmp_path):
    (lazy := tmp_path / "lazy.p4.j2").write_text(ALWAYS_THE_FIRST)
    rack = "--servers", 4, "--workers", 1, "--workload", "exp(100)", "--load", 0.2
    bad, random = (
        light_run(
            "run", *rack, "--switch", "xdp", "--time-scale", 20, "--duration", 3, "--policy", policy
        )
        for policy in (lazy, "random")
    )
    assert bad["policy"] == "lazy" and bad["per_server"]["s1"] == bad["completed"]
    assert bad["p50_us"] > 1.5 * random["p50_us"] and bad["p90_us"] > 1.5 * random["p90_us"]
