"""One run: settle the time scale, start a testbed, offer its traffic, report, and tear it down."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from racksched.base.output import check_writable
from racksched.client.load import (
    LoadGenerator,
    LoadOptions,
    Observer,
    check_size,
    refuse_stock_traffic,
)
from racksched.codegen.policy_needs import POLICY_KEYS
from racksched.errors import RackSchedError
from racksched.model.rack import Rack
from racksched.native import required
from racksched.testbed.calibration import measure_pace
from racksched.testbed.cores import can_spin
from racksched.testbed.events import EventPlayer, ready_for_events, scenario_warnings
from racksched.testbed.offering import Progress, offer
from racksched.testbed.pacing import USUAL_PACE, choose_time_scale, shortest_mean_us, stretch_timing
from racksched.testbed.recording import Recorder, Report, TakeRows, measure
from racksched.testbed.settings import Setup
from racksched.testbed.testbed import Testbed, prepare

# The ends poll if the mean service time is below this. For longer ones, sleeping and waking is
# precise enough, and leaves the cores free.
_SPIN_BELOW_US = 4000
_PCAP_MAGIC = bytes.fromhex("a1b2c3d4"), bytes.fromhex("d4c3b2a1")


@dataclass(frozen=True)
class RunOptions:
    """How to run a rack. A `time_scale` or `endpoints` of None is chosen to suit the switch."""

    switch: str = "auto"
    duration: float = 10.0
    seed: int = 1
    transport: str = "socket"
    time_scale: float | None = None
    pcap: Path | None = None
    sabotage: tuple[str, str] | None = None
    endpoints: str | None = None
    keep_requests: bool = False  # put every outcome and trace in the report, at 1.5 kB a request


def set_up(rack: Rack, options: RunOptions, most_packets: float = math.inf) -> Setup:
    """Settle the switch, the ends and the time scale, with at most `most_packets` a second."""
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
    if not rack.own_services:
        return setup  # stock servers and clients cannot be slowed down
    if required(rack):
        # Handlers in C cannot be slowed down either, and they need the cores, so nothing polls.
        return replace(
            setup,
            time_scale=options.time_scale
            or (1 if setup.switch == "xdp" else choose_time_scale(rack)),
        )
    if (scale := options.time_scale) is None:
        pace = measure_pace(setup.switch, setup.endpoints)
        if options.pcap or setup.link_delays:  # every frame then passes through Python
            most_packets = min(most_packets, USUAL_PACE.packets)
        scale = choose_time_scale(rack, options.transport, pace.at_most(most_packets))
    spin = setup.switch == "xdp" and shortest_mean_us(rack) * scale < _SPIN_BELOW_US and can_spin()
    return replace(setup, time_scale=scale, spin=spin)


def run_rack(
    rack: Rack,
    options: RunOptions,
    on_progress: Progress = lambda _: None,
    on_rows: TakeRows | None = None,
) -> Report:
    """Run the rack's traffic on a new testbed, and return the report.

    `on_rows` gets a row for each request, as `--trace` writes them. Raises InputError for a rack
    that cannot run, and RackSchedError if the testbed fails.
    """
    refuse_stock_traffic(rack)
    if options.pcap:
        check_writable(options.pcap, _PCAP_MAGIC)
        options.pcap.parent.mkdir(parents=True, exist_ok=True)
    setup = set_up(rack, options)
    setup = ready_for_events(replace(setup, rack=stretch_timing(setup.rack, setup.time_scale)))
    load = LoadOptions(options.duration, options.seed, setup.time_scale, options.transport)
    # Bad traffic is refused before the rack is started.
    check_size(rack, load)
    if setup.endpoints == "python":
        LoadGenerator(rack, load)
    with Testbed(setup) as testbed:
        recorder = None if options.keep_requests else Recorder(testbed, on_rows)
        observer = recorder or Observer()
        with EventPlayer(testbed) as events:
            observer.on_start.append(events.start)
            offered = offer(testbed, load, on_progress, observer=observer)
        report = recorder.report() if recorder else measure(testbed, offered, on_rows)
        # The last packets of the last requests may still be on their way.
        with suppress(RackSchedError):
            testbed.wait_until(lambda: not testbed.status(True)["entries"], "an empty table", 0.5)
        status = testbed.status(read_table=True)
    figures = report.figures
    figures |= {"entries_left": status["entries"], "overflows": status["overflows"]}
    figures |= {key: status[key] for key in POLICY_KEYS}
    figures["warnings"] += scenario_warnings(rack, load.duration, load.time_scale)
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
