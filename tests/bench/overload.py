"""A rack on XDP through a surge, and through a restart of every server."""

import sys

from racksched import load_rack
from racksched.switches.xdp.machine import xdp_problem
from racksched.testbed.drills.messy import RollingRestart, Surge
from racksched.testbed.run import RunOptions
from tests.bench.targets import check, find_process, finish, megabytes


def run(kind):
    """The figures, and the most that any part grew after the first seconds."""
    drill, sizes = kind(RACK, RunOptions("xdp", 12)), {}

    def watch(elapsed):
        for word in ("racksched.switches", "\0controller\0", *["\0native\0"] * (kind is Surge)):
            if elapsed > 1.5:
                process = find_process(str(drill.testbed.folder), word)
                sizes.setdefault(word, []).append(megabytes(process, "RssAnon"))

    figures = drill.run(watch).figures
    return figures, max(max(each) / each[0] for each in sizes.values())


if problem := xdp_problem():
    sys.exit(problem)
RACK = load_rack(servers=8, traffic=[{"load": 0.6}])
surge, growth = run(Surge)
check("surge: share of capacity that completed in time", surge["goodput"], above=0.85)
back = surge["p50_after_us"] / surge["p50_before_us"]
check("surge: p50 from two deadlines after, over p50 before", back, below=1.2)
check("surge: growth of memory", growth, below=1.1)
restart, growth = run(RollingRestart)
check("rolling restart: requests lost", restart["sent"] - restart["completed"], below=1)
check("rolling restart: growth of memory", growth, below=1.1)
finish()
