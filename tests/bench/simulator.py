"""The simulator's speed and memory, and its speed and results beside the first release's."""

import resource
import subprocess
import tempfile
import time
from pathlib import Path

from tests.bench.targets import check, finish
from tests.released.release import TODAY, running, unpack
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
RELEASED = ("power-of-k", "idle-first", "shortest", "round-robin", "random", "hash")


def ask(process, question):
    print(question, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def beside(old, new):
    for policy in (*RELEASED, "least-outstanding", STATEFUL):
        # A new policy is held to the speed of the release's default.
        peer = policy if policy in RELEASED else "power-of-k"
        # By turns, since a shared machine's speed drifts.
        rounds = [(ask(old, f"time {peer}"), ask(new, f"time {policy}")) for _ in range(8)]
        before, now = map(min, zip(*rounds, strict=True))
        check(f"speed of {Path(policy).name} over the release's", before / now, above=0.8)
        if policy in RELEASED:
            gap = abs(ask(old, f"load {policy}") - ask(new, f"load {policy}"))
            check("its max load's gap to the release's", gap, below=0.015)


def seconds(action):
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


run(rack(), 1000)
short, long = (seconds(lambda n=n: run(rack(), n)) for n in (10**7, 10**8))
check("simulated requests a second, millions", 100 / long, above=2)
check("time for 100 million requests over that for 10 million", long / short, below=11)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
check("peak MB over 100 million requests", peak, below=1024)
again = seconds(lambda: racksched_json("simulate", "--servers", 8, "--requests", 1000))
check("a second start, s", again, below=2)
with tempfile.TemporaryDirectory() as scratch:
    (fresh := Path(scratch) / "fresh.p4.j2").write_text(STATEFUL.read_text())
    first = seconds(lambda: racksched_json("simulate", "--servers", 8, "--policy", fresh))
    check("the first result of a new policy file, s", first, below=10)
    check("compare on 8×7, s", seconds(lambda: racksched_json("compare", "--servers", 8)), below=60)
    if release := unpack(Path(scratch)):
        with (
            running(release.python("-c", MEASURE), stdin=subprocess.PIPE) as old,
            running(TODAY.python("-c", MEASURE), stdin=subprocess.PIPE) as new,
        ):
            beside(old, new)
finish()
