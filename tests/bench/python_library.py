"""The Python library's calls a second, beside the first release's and grpcio's, through XDP."""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from racksched import load_rack
from racksched.testbed.settings import Setup
from racksched.testbed.testbed import Testbed
from tests.bench.targets import check, finish
from tests.support.tools import ROOT

RELEASED = "30beb48"
ROUNDS = 3


def calls_a_second(testbed, folder, kind, code):
    def start(host, role):
        script = ROOT / "tests/bench/python_echo.py"
        words = ["env", f"PYTHONPATH={code}", sys.executable, "-P", script, kind, role]
        return testbed.network.spawn(host, [*map(str, words), f"{folder}/rack.yaml"], folder / role)

    server = start("s1", "serve")
    assert start("c1", "call").wait() == 0, (folder / "call").read_text()
    server.stop()
    return float((folder / "call").read_text().split()[-1])


def compare(folder):
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASED])
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    (folder / "rack.yaml").write_text("servers: 1\nworkers: 8\ntiming: {dead_after: 100s}\n")
    ends = {"ours": ("racksched", ROOT), RELEASED: ("racksched", folder), "grpcio": ("grpc", ROOT)}
    with Testbed(Setup(load_rack(folder / "rack.yaml"), "xdp", agents=False)) as testbed:
        rounds = [
            {name: calls_a_second(testbed, folder, *end) for name, end in ends.items()}
            for _ in range(ROUNDS)
        ]
    rate = {name: statistics.median(each[name] for each in rounds) for name in ends}
    for other in (RELEASED, "grpcio"):
        what = f"{rate['ours']:,.0f} calls a second, over {other}'s {rate[other]:,.0f}"
        check(what, rate["ours"] / rate[other], above=2)


if __name__ == "__main__":
    if os.geteuid():
        print("skipped: XDP needs root")
    else:
        with tempfile.TemporaryDirectory() as scratch:
            compare(Path(scratch))
    finish()
