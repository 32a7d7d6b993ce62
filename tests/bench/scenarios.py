"""Which policy wins under bursts and on servers of unequal speed: the tables in docs/results.md.

Every figure comes from a seeded simulation, so a busy machine changes none of them.
"""

from racksched import compare, load_rack, simulate
from tests.bench.targets import check, finish

POLICIES = ("random", "round-robin", "power-of-k", "idle-first", "least-outstanding", "global")
LONG_BURSTS = {"kind": "bursts", "peak": 2, "length": "1ms"}
SHORT_BURSTS = {"kind": "bursts", "peak": 4, "length": "50us"}
EQUAL, HALF_SLOW, ONE_SLOW = [1] * 8, [1] * 4 + [0.5] * 4, [1] * 7 + [0.25]
# Each case has its arrivals, its servers' speeds, and a load at which to compare tails.
CASES = {
    "Poisson | Equal": ("poisson", EQUAL, 0.85),
    "Bursts of 1 ms, at twice the mean | Equal": (LONG_BURSTS, EQUAL, 0.5),
    "Bursts of 50 µs, at four times the mean | Equal": (SHORT_BURSTS, EQUAL, 0.5),
    "Poisson | Four at 0.5": ("poisson", HALF_SLOW, 0.85),
    "Poisson | One at 0.25": ("poisson", ONE_SLOW, 0.85),
    "Bursts of 1 ms, at twice the mean | Four at 0.5": (LONG_BURSTS, HALF_SLOW, 0.5),
}


def tail(rack, policy, load):
    result = simulate(rack, policy=policy, load=load, requests=500_000, progress=False)
    return "overloaded" if result.overloaded else f"{result.p99_us:,.0f}"


max_loads, tails = [], []
for label, (arrivals, speeds, load) in CASES.items():
    rack = load_rack(servers=[{"speed": each} for each in speeds], traffic=[{"arrivals": arrivals}])
    found = compare(rack, policies=POLICIES, slo="600us", requests=500_000, progress=False)
    share = found.policies[found.best].share_of_ideal
    check(f"{label}: the best, {found.best}, over global", share, above=0.95)
    max_loads.append([label, *(f"{found.policies[name].max_load:.2f}" for name in POLICIES)])
    tails.append([label, str(load), *(tail(rack, name, load) for name in POLICIES)])
for title, rows in (("Max load", max_loads), ("Load, and p99 in µs", tails)):
    print(f"\n{title} of {', '.join(POLICIES)}:")
    for row in rows:
        print(f"| {' | '.join(row)} |")
finish()
