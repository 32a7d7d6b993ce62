"""What the benchmarks share."""

import re
import statistics
import sys
from pathlib import Path

from racksched.switches.xdp.machine import xdp_problem
from racksched.testbed.switches import has_bmv2

SWITCHES = ["builtin", *(["bmv2"] if has_bmv2() else []), *([] if xdp_problem() else ["xdp"])]
_missed = []


def check(what, value, *, below=None, above=None):
    met = value < below if above is None else value >= above
    target = f"under {below:g}" if above is None else f"at least {above:g}"
    print(f"{'met   ' if met else 'MISSED'}  {what}: {value:.5g} ({target})", flush=True)
    _missed.extend([what] * (not met))


def finish():
    sys.exit(1 if _missed else 0)


def by_turns(rounds, *measures):
    """The median of each, measured by turns since a shared machine's speed drifts."""
    results = [[measure() for measure in measures] for _ in range(rounds)]
    return [statistics.median(each) for each in zip(*results, strict=True)]


def find_process(*words):
    """The /proc folder of the one process whose command line has all of `words`."""
    for folder in Path("/proc").glob("[0-9]*"):
        try:
            line = (folder / "cmdline").read_text()
        except OSError:
            continue
        if all(word in line for word in words):
            return folder
    raise LookupError(words)


def megabytes(process, field="VmRSS"):
    return int(re.search(rf"{field}:\s*(\d+)", (process / "status").read_text())[1]) / 1024
