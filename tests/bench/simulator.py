"""The simulator's speed and memory, and its speed and results beside the last release's."""

import resource
import subprocess
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from racksched.model.arrivals import Replay
from racksched.model.rack import POLICIES
from racksched.simulator.run import simulate
from tests.bench.targets import check, finish
from tests.released.release import RELEASES, TODAY, running, unpack
from tests.simulator.racks import rack, run
from tests.support.tools import ROOT, racksched_json

STATEFUL = ROOT / "examples/last-idle.p4.j2"
# Answers each line with the processor seconds for a million requests, or with the max load.
MEASURE = """
import sys, time
from racksched import load_rack
from racksched.simulator.run import simulate
try:
    from racksched.experiments.max_load import find_max_load
except ImportError:  # A release kept it elsewhere.
    from racksched.simulator.run import find_max_load
from racksched.simulator.settings import Settings
for line in sys.stdin:
    wanted, policy = line.rstrip().split(" ", 1)
    rack = load_rack(servers=8, policy=policy, traffic=["bimodal(90%-50,10%-500)"])
    start = time.process_time()
    found = find_max_load(rack) if wanted == "load" else simulate(rack, Settings())
    print(found.max_load if wanted == "load" else time.process_time() - start, flush=True)
"""


def ask(process, question):
    print(question, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def beside(old, new):
    for policy in (*POLICIES, STATEFUL):
        # By turns, since a shared machine's speed drifts.
        rounds = [(ask(old, f"time {policy}"), ask(new, f"time {policy}")) for _ in range(8)]
        before, now = map(min, zip(*rounds, strict=True))
        check(f"speed of {Path(policy).name} over the release's", before / now, above=0.9)
        gap = abs(ask(old, f"load {policy}") - ask(new, f"load {policy}"))
        check("its max load's gap to the release's", gap, below=0.015)


def seconds(action):
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def replay(arrivals, chunk=50_000):
    """The chunks are made as they are asked for, as a file's are read."""

    def read():
        rng, last = np.random.default_rng(1), 0.0
        for _ in range(arrivals // chunk):
            times = last + np.cumsum(rng.exponential(1.0, chunk))
            last = times[-1]
            yield SimpleNamespace(times_us=times, service_us=rng.exponential(50.0, chunk))

    usual = rack()
    replayed = replace(usual.traffic[0], arrivals=Replay("made", arrivals, 1e6, read))
    assert simulate(replace(usual, traffic=(replayed,))).completed == arrivals * 9 // 10


# Compiling takes more memory than any run, so another process does it first.
racksched_json("simulate", "--servers", 8, "--requests", 1000)
replay(10**6)
short_peak = peak_megabytes()
replay(10**8)
print(f"peak memory of a replay of a million arrivals: {short_peak:.0f} MB")
check("that of 100 million over it", peak_megabytes() / short_peak, below=1.05)
short, long = (seconds(lambda n=n: run(rack(), n)) for n in (10**7, 10**8))
check("simulated requests a second, millions", 100 / long, above=3)
check("time for 100 million requests over that for 10 million", long / short, below=11)
check("peak MB over 100 million requests", peak_megabytes(), below=1024)
again = seconds(lambda: racksched_json("simulate", "--servers", 8, "--requests", 1000))
check("a second start, s", again, below=2)
with tempfile.TemporaryDirectory() as scratch:
    (fresh := Path(scratch) / "fresh.p4.j2").write_text(STATEFUL.read_text())
    first = seconds(lambda: racksched_json("simulate", "--servers", 8, "--policy", fresh))
    check("the first result of a new policy file, s", first, below=10)
    check("compare on 8×7, s", seconds(lambda: racksched_json("compare", "--servers", 8)), below=60)
    if release := unpack(Path(scratch), RELEASES[-1]):
        with (
            running(release.python("-c", MEASURE), stdin=subprocess.PIPE) as old,
            running(TODAY.python("-c", MEASURE), stdin=subprocess.PIPE) as new,
        ):
            beside(old, new)
finish()
