"""The demo: how long it takes, and what load-aware scheduling does for the tail."""

import time

from tests.bench.targets import SWITCHES, check, finish
from tests.support.tools import racksched_json

for switch in SWITCHES:
    start = time.monotonic()
    runs = racksched_json("demo", "--switch", switch)["runs"]
    check(f"demo on {switch}, s", time.monotonic() - start, below=90)
    for policy in ("power-of-k", "idle-first"):
        ratio = runs[policy]["p99_us"] / runs["random"]["p99_us"]
        check(f"p99 of {policy} over random's on {switch}", ratio, below=0.8)
finish()
