"""Whether `racksched run` takes more memory when it runs ten times as long."""

import json
import os
import subprocess
import time

from tests.bench.targets import SWITCHES, check, finish
from tests.support.tools import RACKSCHED

SECONDS = 6
# 28,000 requests a second on XDP, and 1,500 on the built-in switch.
SWITCH, TIME_SCALE = ("xdp", 32) if "xdp" in SWITCHES else ("builtin", 600)


def peak_megabytes(seconds):
    """The most that the run, or any one process that it started, ever held."""
    flags = f"--servers 8 --switch {SWITCH} --time-scale {TIME_SCALE} --duration {seconds} --json"
    started = time.monotonic()
    with subprocess.Popen([*RACKSCHED, "run", *flags.split()], stdout=subprocess.PIPE) as run:
        figures = json.loads(run.stdout.read())
        peak = os.wait4(run.pid, 0)[2].ru_maxrss / 1024
    took = time.monotonic() - started
    print(
        f"        {figures['sent']:,} requests in {seconds} s: {peak:.0f} MB, {took:.0f} s in all"
    )
    return peak


peak_megabytes(0.1)  # fills the build cache, so that no compiler's memory is counted
short, long = peak_megabytes(SECONDS), peak_megabytes(10 * SECONDS)
check(f"peak memory of a run on {SWITCH} that is ten times as long", long / short, below=1.3)
finish()
