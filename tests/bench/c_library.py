"""The C library: its round trip against bare sockets, what checkpoints save, and its memory."""

import os
import statistics
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from racksched import load_rack
from racksched.base.cbuild import build_c, find_c_compiler
from racksched.native.binding import loader
from racksched.native.library import distribution
from racksched.native.library.description import describe
from racksched.testbed.run import RunOptions, run_rack
from racksched.testbed.settings import Setup
from racksched.testbed.testbed import Testbed
from tests.bench.targets import check, finish
from tests.support.tools import ROOT


def echo_program():
    files = loader.sources() | {"echo.c": Path(__file__).with_name("library_echo.c").read_text()}
    words = [*loader.FLAGS, "echo.c", *distribution.units(), "-pthread", "-lm"]
    return str(build_c(find_c_compiler(), files, words) / "a.out")


def round_trip(folder):
    services = [{"name": "library", "l4_port": 7420}, {"name": "bare", "l4_port": 7421}]
    rack = load_rack(servers=1, workers=2, services=[s | {"address": "10.0.0.1"} for s in services])
    (path := folder / "rack.txt").write_text(describe(replace(rack, services=rack.services[:1])))
    with Testbed(Setup(rack, "xdp", agents=False)) as testbed:
        spawn, times = testbed.network.spawn, folder / "times"
        server = spawn("s1", [echo_program(), "serve", str(path)], folder / "log")
        assert spawn("c1", [echo_program(), "compare", str(path), "60"], times).wait() == 0
        server.stop()
    rows = [line.split() for line in times.read_text().splitlines()]
    ours, bare = (
        statistics.median(float(seconds) for kind, seconds in rows if kind == wanted) * 1e6
        for wanted in ("library", "bare")
    )
    check(f"a round trip of {ours:.1f} us, over bare sockets' {bare:.1f}", ours / bare, below=1.3)


def checkpoints(folder):
    """With nowhere else to go, since the switch would steer most GETs around a SCAN."""
    p90 = {}
    for discipline in ("preempt", "fcfs"):
        scheduler = {"discipline": discipline} | (
            {"quantum": "100us"} if discipline == "preempt" else {}
        )
        rack = load_rack(ROOT / "examples/native-rocksdb.yaml", servers=1, scheduler=scheduler)
        figures = run_rack(rack, RunOptions("xdp", 4, time_scale=1)).figures
        assert not figures["failed"] and not figures["lost"], figures["problems"]
        p90[discipline] = figures["classes"]["get"]["p90_us"]
    what = f"GET's p90 of {p90['preempt']:.0f} us with checkpoints, over {p90['fcfs']:.0f} without"
    check(what, p90["preempt"] / p90["fcfs"], below=0.8)


def memory(folder):
    """Straight from client to server, on loopback."""
    hosts = {"servers": [{"address": "127.0.1.1"}], "clients": [{"address": "127.0.0.4"}]}
    rack = load_rack(**hosts, workers=1)
    rack = replace(rack, services=(replace(rack.services[0], address="127.0.1.1"),))
    (path := folder / "direct.txt").write_text(describe(rack))
    sizes = subprocess.check_output([echo_program(), "flood", path, "10000000"]).split()
    first, last = int(sizes[0]) / 1024, int(sizes[-1]) / 1024
    check(
        f"memory after ten million calls, over {first:.0f} MB after one", last / first, below=1.05
    )


PARTS = {each.__name__: each for each in (round_trip, checkpoints, memory)}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        if name != "memory" and os.geteuid():
            print(f"skipped {name}: XDP needs root")
        elif name == "checkpoints" and not Path("/usr/include/rocksdb/c.h").exists():
            print("skipped checkpoints: install librocksdb-dev")
        else:
            with tempfile.TemporaryDirectory() as scratch:
                PARTS[name](Path(scratch))
    finish()
