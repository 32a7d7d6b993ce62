"""The simulator's speed and memory."""

import resource
import time

from tests.bench.targets import check, finish
from tests.simulator.racks import rack, run
from tests.support.tools import racksched_json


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
finish()
