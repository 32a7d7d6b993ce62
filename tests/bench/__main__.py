"""Runs the benchmarks, or those named. Each prints its figures, and fails on a missed target."""

import subprocess
import sys

NAMES = (
    "packets",
    "xdp",
    "stock",
    "host",
    "overload",
    "c_library",
    "python_library",
    "speed",
    "policies",
    "controller",
    "memory",
    "long_run",
    "queues",
    "model",
    "simulator",
    "replay",
    "least_outstanding",
    "scenarios",
    "max_loads",
)

failed = [
    name
    for name in sys.argv[1:] or NAMES
    if subprocess.run([sys.executable, "-m", f"tests.bench.{name}"]).returncode
]
sys.exit(f"missed a target: {', '.join(failed)}" if failed else 0)
