"""A testbed follows the rack file's arrivals, speeds, link delays and events."""

import re

import pytest

from racksched import load_rack, simulate
from racksched.testbed.run import RunOptions, run_rack
from tests.experiments.test_walkthroughs import notebook_cells
from tests.support.tools import ROOT, faults, needs_testbed, needs_xdp

pytestmark = needs_testbed
# At this scale, 100 µs is 0.1 s, beside which a busy machine's delays are small.
SCALE = 1000
ENDS = ["python", pytest.param("native", marks=[pytest.mark.full, pytest.mark.ci])]


def rows_of(endpoints, duration, servers, **keys):
    """Requests of 100 µs, evenly spaced, go to each server in turn and never wait for a worker."""
    traffic = [{"workload": "fixed(100)", "load": 0.05, "arrivals": "constant"}]
    rack = load_rack(servers=servers, workers=32, policy="round-robin", traffic=traffic, **keys)
    rows, options = [], RunOptions("builtin", duration, time_scale=SCALE, endpoints=endpoints)
    figures = run_rack(rack, options, on_rows=rows.extend).figures
    assert faults(figures) == []
    assert [row.start_us for row in rows] == sorted(row.start_us for row in rows)
    return rows, figures


def on(rows, server, start_us=0, end_us=1e9):
    return [row for row in rows if row.server == server and start_us <= row.start_us < end_us]


def least_latency(rows):
    """A busy machine only ever adds to a latency."""
    return min(row.end_us - row.start_us for row in rows)


@pytest.mark.parametrize("endpoints", ENDS)
def test_a_slow_server_and_a_far_one_each_take_their_extra_time(endpoints):
    servers = [
        {"name": "s1"},
        {"name": "old", "speed": 0.5},
        {"name": "far", "link_delay": "100us"},
    ]
    rows, figures = rows_of(endpoints, 1.5, servers, link_delay="0us")
    latencies = [least_latency(on(rows, name)) for name in ("s1", "old", "far")]
    assert latencies == pytest.approx([100, 200, 300], abs=30)
    assert figures["link_delay_us"] < 100 * SCALE


@pytest.mark.full
@pytest.mark.ci
@pytest.mark.parametrize("endpoints", ["python", "native"])
def test_servers_slow_stall_leave_and_join_at_their_times(endpoints):
    events = [
        {"at": "1ms", "slow": "s1", "speed": 0.25, "for": "3ms"},
        {"at": "1ms", "stall": "s2", "for": "3ms"},
        {"at": "1ms", "remove": "s3"},
        {"at": "3ms", "add": "s4"},
        {"at": "1s", "remove": "s1"},
    ]
    rows, figures = rows_of(endpoints, 6, 4, events=events)
    # The windows leave a second for an event to take effect.
    assert least_latency(on(rows, "s1", 2000, 3500)) == pytest.approx(400, abs=30)
    assert least_latency(on(rows, "s1", 5000)) == pytest.approx(100, abs=30)
    assert min(row.end_us for row in on(rows, "s2", 2000, 4000)) > 4000
    assert least_latency(on(rows, "s2", 5000)) == pytest.approx(100, abs=30)
    assert on(rows, "s3", 0, 1000) and not on(rows, "s3", 2000)
    assert on(rows, "s4", 4000) and not on(rows, "s4", 0, 2000)
    assert any("last event" in warning for warning in figures["warnings"])


@pytest.mark.full
@pytest.mark.alone
@needs_xdp
def test_xdp_ranks_the_notebooks_policies_as_the_simulator_does(tmp_path):
    [text] = re.findall(r'write_text\("""(.*?)"""', "".join(notebook_cells()), re.S)
    (quickest := tmp_path / "quickest.p4.j2").write_text(text)
    simulated, emulated = {}, {}
    for policy in (quickest, "power-of-k", "random"):
        rack = load_rack(ROOT / "examples/bursts.yaml", policy=policy)
        simulated[rack.policy] = simulate(rack, requests=200_000).p99_us
        # A mean of 5 ms, beside which the machine's stalls are small, and about 25 bursts.
        figures = run_rack(rack, RunOptions("xdp", 12, time_scale=100)).figures
        emulated[rack.policy] = figures["p99_us"] / figures["time_scale"]
    print(f"p99 in µs, simulated: {simulated}, and on XDP: {emulated}")
    assert sorted(emulated, key=emulated.get) == sorted(simulated, key=simulated.get)
    assert min(emulated, key=emulated.get) == "quickest"
