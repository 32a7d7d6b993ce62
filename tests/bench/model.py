"""The simulator against each switch's testbed, at its default scale and measured link delay."""

from dataclasses import replace

from racksched import load_rack
from racksched.simulator.run import simulate
from racksched.simulator.settings import Settings
from racksched.testbed.run import RunOptions, run_rack
from tests.bench.targets import SWITCHES, check, finish

for switch in SWITCHES:
    rack = load_rack(servers=6, workers=4, traffic=[{"workload": "exp(50)", "load": 0.8}])
    emulated = run_rack(rack, RunOptions(switch, duration=5 if switch == "xdp" else 15)).figures
    scale = emulated["time_scale"]
    simulated = simulate(replace(rack, link_delay_us=emulated["link_delay_us"] / scale), Settings())
    for name in ("p50", "p99"):
        gap = abs(emulated[f"{name}_us"] / scale / getattr(simulated, f"{name}_us") - 1)
        what = f"gap in {name} between the simulator and {switch} at scale {scale:g}"
        if name == "p99" and any(name in warning for warning in emulated["warnings"]):
            print(f"warned  {what}: {gap:.3f}")
        else:
            check(what, gap, below=0.2)

# Long enough that the stalls of a shared machine are small beside a service time.
SCALE = 1200
for load in (0.5, 0.7, 0.85):
    rack = load_rack(servers=8, traffic=[{"load": load}])
    emulated = run_rack(rack, RunOptions(duration=15, time_scale=SCALE)).figures
    linked = replace(rack, link_delay_us=emulated["link_delay_us"] / SCALE)
    gap = abs(emulated["p99_us"] / SCALE / simulate(linked, Settings(time_scale=SCALE)).p99_us - 1)
    check(f"gap in p99 on {emulated['switch']} at scale {SCALE} and load {load}", gap, below=0.15)
finish()
