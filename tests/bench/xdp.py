"""The XDP switch under live traffic, beside a minimal scheduler and nginx. Arguments name parts."""

import os
import re
import statistics
import sys
from dataclasses import replace

from racksched import load_rack
from racksched.client.load import LoadOptions
from racksched.switches.xdp import libbpf
from racksched.switches.xdp.machine import xdp_problem
from racksched.testbed.offering import offer
from racksched.testbed.run import RunOptions, run_rack
from racksched.testbed.settings import Setup
from racksched.testbed.testbed import Testbed
from tests.bench import rivals
from tests.bench.targets import check, find_process, finish, megabytes

TIMING = {"retry": "500ms", "deadline": "500ms", "dead_after": "60s"}
RACK = load_rack(servers=4, workers=64, timing=TIMING, traffic=[{"workload": "exp(100)"}])


def started(kind):
    setup = Setup(RACK, "xdp", endpoints="native", spin=True)
    # A proxy needs a core of its own to be at its best, so its ends sleep.
    return kind(replace(setup, spin=False) if kind is rivals.Nginx else setup)


def offer_at(testbed, rate, seconds=1.0):
    (traffic,) = RACK.traffic
    rack = replace(
        RACK, traffic=(replace(traffic, load=traffic.load * rate / RACK.rate_rps(traffic)),)
    )
    return offer(testbed, LoadOptions(seconds), rack=rack)


def carries(testbed, rate):
    """With no loss, and no backlog that is still growing at the end."""
    for _ in range(2):
        offered = offer_at(testbed, rate)
        whole = sum(each.result == "completed" for each in offered.outcomes) == offered.planned
        last = offered.outcomes[-len(offered.outcomes) // 10 :]
        if whole and statistics.median(each.ended - each.due for each in last) < 0.01:
            return True
    return False


def highest_rate(testbed):
    low, high = 2000, 256_000
    for _ in range(7):
        middle = (low * high) ** 0.5
        low, high = (middle, high) if carries(testbed, middle) else (low, middle)
    return low


def live_nanoseconds(testbed):
    """From the kernel's own statistics, which are kept while their descriptor is open."""

    def totals():
        process = find_process(
            str(testbed.folder), "switches" if type(testbed) is Testbed else "rivals"
        )
        text = "".join(path.read_text() for path in (process / "fdinfo").iterdir())
        return [
            sum(map(int, re.findall(rf"{key}:\s*(\d+)", text)))
            for key in ("run_time_ns", "run_cnt")
        ]

    statistics_on = libbpf.library().bpf_enable_stats(0)
    costs = []
    try:
        for _ in range(5):
            before = totals()
            offer_at(testbed, 40_000, 0.4)
            spent, packets = (b - a for a, b in zip(before, totals(), strict=True))
            costs.append(spent / packets)
    finally:
        os.close(statistics_on)
    return statistics.median(costs)


def live():
    costs = []
    for kind in (Testbed, rivals.Minimal):
        with started(kind) as testbed:
            costs.append(live_nanoseconds(testbed))
    what = "a packet under live traffic, {:.0f} ns over the minimal scheduler's {:.0f}"
    check(what.format(*costs), costs[0] / costs[1], below=3)


def rates():
    found = []
    for kind in (Testbed, rivals.Minimal, rivals.Nginx):
        with started(kind) as testbed:
            found.append(highest_rate(testbed))
    what = f"highest rate with no loss, {found[0]:,.0f} a second over"
    check(f"{what} the minimal scheduler's {found[1]:,.0f}", found[0] / found[1], above=0.8)
    check(f"{what} nginx's {found[2]:,.0f}", found[0] / found[2], above=1)


def tails():
    p90 = {}
    for policy in ("random", "power-of-k"):
        rack = load_rack(servers=4, workers=2, policy=policy, traffic=[{"workload": "exp(100)"}])
        figures = run_rack(rack, RunOptions("xdp", 3, time_scale=1)).figures
        check(f"{policy} at true speed, problems", len(figures["problems"]), below=1)
        p90[policy] = figures["p90_us"]
    what = "p90 under random, {:.0f} µs, over power-of-k's {:.0f}".format(*p90.values())
    check(what, p90["random"] / p90["power-of-k"], above=1.3)


def memory():
    with Testbed(replace(started(Testbed).setup, journals=False)) as testbed:
        words = {
            "switch": "racksched.switches",
            "controller": "\0controller\0",
            "servers": "\0native\0",
        }
        parts = {part: find_process(str(testbed.folder), word) for part, word in words.items()}
        sizes = []
        for runs in (1, 9):
            for _ in range(runs):
                offer_at(testbed, 50_000, RunOptions.duration)
            sizes.append({part: megabytes(process) for part, process in parts.items()})
    for part, first in sizes[0].items():
        check(
            f"{part}: memory after ten runs over one ({first:.0f} MB)",
            sizes[1][part] / first,
            below=1.05,
        )


if problem := xdp_problem():
    sys.exit(problem)
PARTS = {part.__name__: part for part in (live, rates, tails, memory)}
for name in sys.argv[1:] or PARTS:
    PARTS[name]()
finish()
