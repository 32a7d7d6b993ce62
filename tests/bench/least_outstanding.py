"""Simulated max loads of `least-outstanding` over one global queue, on awkward racks.

Every figure comes from a seeded simulation, so a busy machine changes none of them.
"""

from racksched.simulator.run import simulate
from racksched.simulator.settings import Settings
from racksched.simulator.traffic import at_load, idle_p99_us
from tests.bench.targets import check, finish
from tests.simulator.racks import EXP, MOSTLY_SHORT, rack

UNEQUAL = (
    ([16] * 2 + [4] * 4, MOSTLY_SHORT, 20),
    ([4] * 4 + [16] * 2, MOSTLY_SHORT, 40),
    ([32] + [4] * 8, EXP, 20),
    ([12] * 3 + [3] * 5, EXP, 40),
    ([2, 4, 8, 16], EXP, 40),
    ([24, 8, 2, 2], MOSTLY_SHORT, 20),
    ([1, 1, 1, 24, 24], EXP, 20),
)


def max_load(of, loss):
    """As the simulator defines it, to 1/256, but searching only the upper half."""
    low, high, settings = 0.5, 1.0, Settings(requests=400_000, loss=loss)
    for _ in range(7):
        result = simulate(at_load(of, (low + high) / 2), settings)
        holds = not result.overloaded and result.first_try_p99_us <= 1.2 * idle_p99_us(of)
        low, high = (result.load, high) if holds else (low, result.load)
    return low


def share(workers, workload, loss=0, **keys):
    counted, ideal = (
        max_load(rack(workers, workload, policy=policy, **keys), loss)
        for policy in ("least-outstanding", "global")
    )
    return counted / ideal


for servers in range(3, 25):
    found = share([6] * servers, EXP, link_delay=40)
    check(f"{servers} servers of 6 workers, exp(50), 40 µs links", found, above=0.96)
for workers, workload, delay in UNEQUAL:
    found = share(workers, workload, link_delay=delay)
    check(f"workers {workers}, {workload}, {delay} µs links", found, above=0.95)
for loss in (0, 0.01):
    found = share([4] * 8, MOSTLY_SHORT, loss, services=[{"speaks": "dns"}])
    check(f"8×4 stock servers, {MOSTLY_SHORT}, {loss:.0%} loss", found, above=0.93)
finish()
