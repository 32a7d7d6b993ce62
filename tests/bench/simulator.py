"""The simulator's speed and memory, and its speed and results beside the first release's."""

import resource
import tempfile
import time
from pathlib import Path

from tests.bench.targets import check, finish
from tests.released.release import TODAY, json_from, unpack
from tests.simulator.racks import rack, run
from tests.support.tools import ROOT, racksched_json

STATEFUL = ROOT / "examples/last-idle.p4.j2"
# Gives the processor seconds for two million requests, and the max load.
MEASURE = """
import json, sys, time
from racksched import load_rack
from racksched.simulator.run import find_max_load, simulate
from racksched.simulator.settings import Settings
rack, times = load_rack(servers=8, policy=sys.argv[1], traffic=["bimodal(90%-50,10%-500)"]), []
for _ in range(5):
    start = time.process_time()
    simulate(rack, Settings(requests=2_000_000))
    times.append(time.process_time() - start)
print(json.dumps([min(times), find_max_load(rack).max_load]))
"""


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
        released = ("power-of-k", "idle-first", "shortest", "round-robin", "random", "hash")
        for policy in (*released, "least-outstanding", STATEFUL):
            # A new policy is held to the speed of the release's default.
            peer = policy if policy in released else "power-of-k"
            old, new = (
                json_from(code.python("-c", MEASURE, name), ROOT)
                for code, name in ((release, peer), (TODAY, policy))
            )
            check(f"speed of {Path(policy).name} over the release's", old[0] / new[0], above=0.8)
            if policy in released:
                check("its max load's gap to the release's", abs(old[1] - new[1]), below=0.015)
finish()
