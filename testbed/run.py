"""One run: start the testbed, drive it, count, and tear it down."""

import gc
import math
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from racksched.base.output import check_writable
from racksched.client.load import LoadGenerator, LoadOptions, Offered, Outcome, check_size
from racksched.client.summary import summarize
from racksched.errors import RackSchedError
from racksched.model.rack import Rack
from racksched.native import required
from racksched.testbed.audit import Key, Trace, trace_requests
from racksched.testbed.calibration import measure_pace
from racksched.testbed.cores import can_spin
from racksched.testbed.delays import judge_delays, own_delays
from racksched.testbed.offering import Progress, offer
from racksched.testbed.pacing import USUAL_PACE, choose_time_scale, stretch_timing
from racksched.testbed.settings import Setup
from racksched.testbed.testbed import Testbed, prepare

# Sleeping and waking is precise enough for anything longer, and leaves the cores free.
_SPIN_BELOW_US = 4000
_PCAP_MAGIC = bytes.fromhex("a1b2c3d4"), bytes.fromhex("d4c3b2a1")


@dataclass(frozen=True)
class RunOptions:
    switch: str = "auto"
    duration: float = 10.0
    seed: int = 1
    transport: str = "socket"
    time_scale: float | None = None
    pcap: Path | None = None
    sabotage: tuple[str, str] | None = None
    endpoints: str | None = None


@dataclass
class Report:
    figures: dict[str, Any]
    offered: Offered
    traces: dict[Key, Trace]

    def server_of(self, outcome: Outcome) -> str | None:
        return self.traces[outcome.client_id, outcome.request_id].server

    def to_json(self) -> dict[str, Any]:
        return self.figures


def set_up(rack: Rack, options: RunOptions, most_packets: float = math.inf) -> Setup:
    """Settles the switch, the ends and the time scale. `most_packets` are for each second."""
    setup = prepare(
        Setup(
            rack,
            options.switch,
            transport=options.transport,
            seed=options.seed,
            pcap=options.pcap,
            sabotage=options.sabotage,
            endpoints=options.endpoints,
        )
    )
    if required(rack):
        # Real handlers take the time that they take, and the cores.
        return replace(
            setup,
            time_scale=options.time_scale
            or (1 if setup.switch == "xdp" else choose_time_scale(rack)),
        )
    if (scale := options.time_scale) is None:
        pace = measure_pace(setup.switch, setup.endpoints)
        most_packets = min(most_packets, USUAL_PACE.packets if options.pcap else math.inf)
        scale = choose_time_scale(rack, options.transport, pace.at_most(most_packets))
    shortest = min(each.workload.mean_us for each in rack.traffic)
    spin = setup.switch == "xdp" and shortest * scale < _SPIN_BELOW_US and can_spin()
    return replace(setup, time_scale=scale, spin=spin)


def run_rack(rack: Rack, options: RunOptions, on_progress: Progress = lambda _: None) -> Report:
    if options.pcap:
        check_writable(options.pcap, _PCAP_MAGIC)
        options.pcap.parent.mkdir(parents=True, exist_ok=True)
    setup = set_up(rack, options)
    setup = replace(setup, rack=stretch_timing(setup.rack, setup.time_scale))
    load = LoadOptions(options.duration, options.seed, setup.time_scale, options.transport)
    # Bad traffic is refused before the rack is started.
    check_size(rack, load)
    if setup.endpoints == "python":
        LoadGenerator(rack, load)
    with Testbed(setup) as testbed:
        report = measure(testbed, offer(testbed, load, on_progress))
        # The last packets of the last requests may still be on their way.
        with suppress(RackSchedError):
            testbed.wait_until(lambda: not testbed.status(True)["entries"], "an empty table", 0.5)
        status = testbed.status(read_table=True)
    figures = report.figures
    figures |= {"entries_left": status["entries"], "overflows": status["overflows"]}
    figures["problems"] += [
        f"{figures[key]} requests {what}"
        for key, what in (
            ("lost", "got no answer"),
            ("affinity_violations", "reached more than one server"),
            ("reexecuted", "ran twice"),
        )
        if figures[key]
    ]
    return report


def measure(testbed: Testbed, offered: Offered) -> Report:
    rack, setup = testbed.rack, testbed.setup
    # Millions of small objects and no cycles: collecting would treble the time.
    gc.disable()
    try:
        report = Report({}, offered, traces := trace_requests(testbed.journals()))
        summary = summarize(rack, offered, report.server_of)
        delays = own_delays(offered, traces)
    finally:
        gc.enable()
    report.figures = {
        "switch": setup.switch,
        "endpoints": setup.endpoints,
        "policy": rack.policy,
        "affinity_violations": sum(trace.is_split for trace in traces.values()),
        "reexecuted": sum(trace.ran_twice for trace in traces.values()),
        "hand_backs": sum(trace.hand_backs for trace in traces.values()),
        **summary,
        **judge_delays(summary, *delays, sum(each.load for each in rack.traffic)),
    }
    report.figures["problems"] += testbed.crashes
    return report
