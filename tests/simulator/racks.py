"""Short ways to write a rack and to run it."""

from dataclasses import replace
from types import SimpleNamespace

from racksched import load_rack
from racksched.experiments.max_load import find_max_load
from racksched.model.arrivals import Replay
from racksched.simulator.run import simulate
from racksched.simulator.settings import Settings

EXP = "exp(50)"
MOSTLY_SHORT = "bimodal(90%-50,10%-500)"
HALF_LONG = "bimodal(50%-50,50%-500)"
FCFS = {"discipline": "fcfs"}
EQUAL, UNEQUAL, LARGE = (7,) * 8, (4,) * 4 + (7,) * 4, (7,) * 32

# Max loads of random, power-of-k and global from an independent model of the same rules.
INDEPENDENT = {
    (EQUAL, EXP): (0.81, 0.96, 0.97),
    (EQUAL, MOSTLY_SHORT): (0.70, 0.90, 0.93),
    (EQUAL, HALF_LONG): (0.49, 0.64, 0.87),
    (UNEQUAL, EXP): (0.55, 0.86, 0.97),
    (UNEQUAL, MOSTLY_SHORT): (0.48, 0.72, 0.92),
    (UNEQUAL, HALF_LONG): (0.28, 0.30, 0.85),
    (LARGE, EXP): (0.82, 0.98, 1.00),
    (LARGE, MOSTLY_SHORT): (0.70, 0.94, 0.98),
    (LARGE, HALF_LONG): (0.49, 0.65, 0.96),
}


def rack(workers=EQUAL, workload=EXP, load=0.8, **keys):
    keys = {"traffic": [{"workload": workload, "load": load}]} | keys
    return load_rack(servers=len(workers), workers=list(workers), **keys)


def run(of, requests=200_000, link_delay_us=5, **settings):
    return simulate(
        replace(of, link_delay_us=link_delay_us), Settings(requests=requests, **settings)
    )


def traced(of, requests=200_000, **settings):
    rows = []
    simulate(of, Settings(requests=requests, **settings), trace=rows.extend)
    return rows


def replaying(of, times_us, service_us=None):
    """The rack, with these arrivals in place of those of its one class."""
    chunk = SimpleNamespace(times_us=list(times_us), service_us=service_us)
    (traffic,) = of.traffic
    replay = Replay("made", len(chunk.times_us), of.arrival_rate(traffic), lambda: [chunk])
    return replace(of, traffic=(replace(traffic, arrivals=replay),))


def max_load(of, requests=200_000, **settings):
    return find_max_load(of, Settings(requests=requests, **settings)).max_load
