"""Max loads against an independent model's and the ideal, and the table for the docs."""

from racksched import compare
from racksched.experiments.max_load import find_max_load
from tests.bench.targets import check, finish
from tests.simulator.racks import EQUAL, EXP, HALF_LONG, INDEPENDENT, MOSTLY_SHORT, UNEQUAL, rack

TRIMODAL = "trimodal(33.3%-50,33.3%-500,33.3%-5000)"
# Workers, workload, link delay in µs and loss, none of them among the independent model's.
OTHERS = (
    ((2,) * 16, MOSTLY_SHORT, 5, 0),
    ((2, 4, 8, 16), EXP, 5, 0),
    ((16,) * 4, HALF_LONG, 5, 0),
    (EQUAL, TRIMODAL, 5, 0),
    (EQUAL, "exp(5)", 5, 0),
    (EQUAL, "fixed(50)", 5, 0),
    (EQUAL, MOSTLY_SHORT, 1, 0),
    (EQUAL, MOSTLY_SHORT, 25, 0),
    (EQUAL, EXP, 50, 0),
    (EQUAL, MOSTLY_SHORT, 5, 0.01),
    (UNEQUAL, HALF_LONG, 5, 0.01),
)

COLUMNS = (
    *("random", "round-robin", "power-of-k", "idle-first", "least-outstanding"),
    *("horus", "draconis", "global"),
)


def label(workers, workload, delay=5, loss=0):
    sizes = " + ".join(f"{workers.count(n)}×{n}" for n in sorted(set(workers)))
    return f"{sizes} | {workload}" + f", {delay} µs links" * (delay != 5) + ", 1% loss" * bool(loss)


def search(workers, workload, delay=5, loss=0):
    return compare(rack(workers, workload, link_delay=delay), policies=COLUMNS, loss=loss)


table, counted = [], {}
for case in (*((*row, 5, 0) for row in INDEPENDENT), *OTHERS):
    print(label(*case))
    found = search(*case)
    loads = {name: each.max_load for name, each in found.policies.items()}
    shares = {name: each.share_of_ideal for name, each in found.policies.items()}
    check(f"the best, {found.best}, over global", shares[found.best], above=0.96)
    check("idle-first over power-of-k", loads["idle-first"] / loads["power-of-k"], above=0.98)
    if case[1] != "fixed(50)":
        least = 0.96 if case == (EQUAL, EXP, 50, 0) else 0.93
        check("least-outstanding over global", shares["least-outstanding"], above=least)
    counted[case] = loads["least-outstanding"]
    if case[3]:
        gap = abs(counted[case] - counted[(*case[:3], 0)])
        check("least-outstanding's gap to its lossless max load", gap, below=0.02)
    if case[:2] in INDEPENDENT and case[2:] == (5, 0):
        known = zip(("random", "power-of-k", "global"), INDEPENDENT[case[:2]], strict=True)
        check(
            "widest gap to the independent model",
            max(abs(loads[n] - x) for n, x in known),
            below=0.03,
        )
    if case == (UNEQUAL, MOSTLY_SHORT, 5, 0):
        check("idle-first over random", loads["idle-first"] / loads["random"], above=1.8)
    cells = [f"{loads[name]:.2f}" for name in COLUMNS]
    cost = found.policies["idle-first"].hand_backs_per_request
    cells += [f"`{found.best}`, {shares[found.best]:.2f}", f"{cost:.2f}"]
    table.append(f"| {label(*case)} | {' | '.join(cells)} |")
headings = ["Servers × workers", "Workload", *(f"`{n}`" for n in COLUMNS)]
headings += ["Best, and its share of `global`", "Hand-backs"]
print(f"| {' | '.join(headings)} |", "|" + "---|" * len(headings), *table, sep="\n")
for limit in (0, 1, 2, 4, 8):
    found = find_max_load(rack(UNEQUAL, HALF_LONG, policy="idle-first", hand_backs=limit))
    print(f"hand_backs {limit}: {found.max_load:.3f}, {found.result.hand_backs_per_request:.2f}")
finish()
