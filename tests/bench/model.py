"""The simulator against the testbed, given the testbed's time scale and measured link delay."""

import statistics
from dataclasses import replace

from racksched import load_rack
from racksched.simulator.run import simulate
from racksched.simulator.settings import Settings
from racksched.testbed.run import RunOptions, run_rack
from tests.bench.targets import check, finish

# Long enough that the stalls of a shared machine are small beside a service time.
SCALE = 1200

rack = load_rack(servers=8)
# Fixed work at a low load never queues, so the rest of its latency is the way there and back.
probe = load_rack(servers=8, traffic=[{"workload": "fixed(50)", "load": 0.2}])
outcomes = run_rack(probe, RunOptions(duration=3, time_scale=SCALE)).offered.outcomes
one_way = statistics.mean(each.ended - each.due - each.work for each in outcomes) / 2
print(f"        measured link delay: {one_way * 1e3:.2f} ms")
for load in (0.5, 0.7, 0.85):
    loaded = replace(rack, traffic=(replace(rack.traffic[0], load=load),))
    emulated = run_rack(loaded, RunOptions(duration=15, time_scale=SCALE)).figures
    simulated = simulate(
        replace(loaded, link_delay_us=one_way * 1e6 / SCALE), Settings(time_scale=SCALE)
    )
    gap = abs(emulated["p99_us"] / SCALE / simulated.p99_us - 1)
    check(
        f"gap in p99 between {emulated['switch']} and the simulator at load {load}", gap, below=0.15
    )
finish()
