"""Max loads against an independent model's, and idle-first against the best and the paper's."""

from functools import partial

from racksched.base.parallel import run_all
from racksched.simulator.run import find_max_load
from racksched.simulator.settings import Settings
from tests.bench.targets import check, finish
from tests.simulator.racks import EQUAL, EXP, HALF_LONG, INDEPENDENT, MOSTLY_SHORT, UNEQUAL, rack

POLICIES = ("random", "power-of-k", "global", "idle-first")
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


def search(workers, workload, delay=5, loss=0, **variants):
    tasks = {
        name: partial(
            find_max_load, rack(workers, workload, link_delay=delay, **keys), Settings(loss=loss)
        )
        for name, keys in variants.items()
    }
    found = run_all(tasks, None, lambda _: None)
    sizes = " + ".join(f"{workers.count(n)}×{n}" for n in sorted(set(workers)))
    print(f"{sizes}, {workload}, {delay} µs, loss {loss}")
    for name, each in found.items():
        cost = each.result.hand_backs_per_request
        print(f"        {name}: {each.max_load:.3f}" + f", {cost:.2f} hand-backs" * bool(cost))
    return {name: each.max_load for name, each in found.items()}


for case in (*INDEPENDENT, *OTHERS):
    loads = search(*case, **{name: {"policy": name} for name in POLICIES})
    ours = loads["idle-first"]
    check("idle-first over power-of-k", ours / loads["power-of-k"], above=0.98)
    check("idle-first over global", ours / loads["global"], above=0.93)
    if case in INDEPENDENT:
        gaps = (abs(loads[POLICIES[n]] - known) for n, known in enumerate(INDEPENDENT[case]))
        check("widest gap to the independent model", max(gaps), below=0.03)
    if case == (UNEQUAL, MOSTLY_SHORT):
        check("idle-first over random", ours / loads["random"], above=1.8)
limits = {f"limit {n}": {"policy": "idle-first", "hand_backs": n} for n in (0, 1, 2, 4, 8)}
search(UNEQUAL, HALF_LONG, **limits)
finish()
