"""Memory and speed of replaying a real file: our own trace, whose rows must be put in order.

`python -m tests.bench.replay 100000000` takes a longer one, and needs about 10 GB of disk.
"""

import os
import subprocess
import sys
import tempfile

from tests.bench.targets import check, finish
from tests.support.tools import racksched_json

SHORT = 1_000_000
LONG = int(sys.argv[1]) if len(sys.argv) > 1 else 4 * SHORT


def peak_megabytes(arrivals, folder):
    trace = f"{folder}/trace.csv"
    racksched_json("simulate", "--servers", 8, "--requests", arrivals, "--trace", trace)
    words = "-m", "racksched", "simulate", "--servers", "8", "--arrivals", trace
    with subprocess.Popen([sys.executable, *words], stdout=subprocess.PIPE, text=True) as replay:
        assert f"{arrivals:,} requests in" in replay.stdout.read()
        _, status, usage = os.wait4(replay.pid, 0)
    assert status == 0
    seconds, megabytes = usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024
    print(f"{arrivals:,} arrivals: {seconds:.1f} processor seconds, {megabytes:.0f} MB", flush=True)
    return megabytes


with tempfile.TemporaryDirectory() as scratch:
    short, long = (peak_megabytes(each, scratch) for each in (SHORT, LONG))
check("peak memory of the long replay over the short one's", long / short, below=1.05)
finish()
