"""What a packet costs in XDP: beside a minimal scheduler, on two cores, and with many servers."""

import os
import statistics
import sys

from racksched.switches.xdp.machine import xdp_problem
from tests.bench import loops
from tests.bench.targets import check, finish

ROUNDS = 20
FEW, MANY = 8, 256
DNS = [{"name": "dns", "speaks": "dns"}]
# Each policy's least gain from a second core.
TWO_CORES = {"random": 1.6, "power-of-k": 1.2, "least-outstanding": 1.2}
# The most that a packet may cost, as a multiple of the minimal scheduler's.
ONE_CORE = {"power-of-k": 1.5, "idle-first": 2.5, "least-outstanding": 2.5, "DNS": 2.5}


def nanoseconds(programs):
    """A packet's cost in each loop, and the loop's own. They take turns, to meet the same noise."""
    laps, idle = {key: [] for key in programs}, []
    for _ in range(ROUNDS):
        idle += programs["minimal", FEW].each_packet(is_idle=True)
        for key, loop in programs.items():
            laps[key] += loop.each_packet()
    own = loops.quick(idle)
    return {key: loops.quick(each) - own for key, each in laps.items()}, own


def gain_from_two_cores(loop):
    """By medians, since the quickest laps are those in which the cores happened not to meet."""
    one, two = [], []
    for _ in range(ROUNDS):
        one += loop.each_packet()
        two += loop.each_packet_on_two_cores()
    return statistics.median(one) / statistics.median(two)


if problem := xdp_problem():
    sys.exit(problem)
programs = {("minimal", FEW): loops.minimal()}
programs["DNS", FEW] = loops.generated(FEW, services=DNS)
programs["cached DNS", FEW] = loops.generated(FEW, services=DNS, req_table={"slots": 4096})
programs["idle-first", FEW] = loops.generated(FEW, policy="idle-first")
for policy in TWO_CORES:
    programs |= {(policy, size): loops.generated(size, policy=policy) for size in (FEW, MANY)}

cost, loop_cost = nanoseconds(programs)
least = cost["minimal", FEW]
print(f"The loop's own {loop_cost:.0f} ns a packet count only in the figures for two cores.")
for name, most in ONE_CORE.items():
    what = f"{name}: a packet, {cost[name, FEW]:.0f} ns over the minimal scheduler's {least:.0f}"
    check(what, cost[name, FEW] / least, below=most)
print(f"DNS with 4,096 slots, which stay in the cache: {cost['cached DNS', FEW]:.0f} ns")
for policy in TWO_CORES:
    what = f"{policy}: a packet at {MANY} servers, {cost[policy, MANY]:.0f} ns, over that at {FEW}"
    check(what, cost[policy, MANY] / cost[policy, FEW], below=1.5)
if len(os.sched_getaffinity(0)) < 2:
    sys.exit("the figures for two cores need two CPUs")
for policy, gain in TWO_CORES.items():
    what = f"{policy}: packets a second on two cores over one"
    check(what, gain_from_two_cores(programs[policy, FEW]), above=gain)
print(f"The minimal scheduler's own gain: {gain_from_two_cores(programs['minimal', FEW]):.2f}")
finish()
