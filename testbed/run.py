"""One run: start the testbed, drive it, count, and tear it down."""

import asyncio
import gc
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from racksched.base.output import check_writable
from racksched.client.load import LoadGenerator, LoadOptions, Offered
from racksched.client.summary import summarize
from racksched.errors import RackSchedError
from racksched.model.rack import Rack
from racksched.protocol.endpoint import run_precisely
from racksched.server_agent.journal import Happened
from racksched.testbed.audit import Key, Trace, trace_requests
from racksched.testbed.pacing import choose_time_scale, stretch_timing
from racksched.testbed.settings import Setup
from racksched.testbed.testbed import Testbed

Progress = Callable[[float], None]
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


@dataclass
class Report:
    figures: dict[str, Any]
    offered: Offered
    traces: dict[Key, Trace]

    def to_json(self) -> dict[str, Any]:
        return self.figures


def run_rack(rack: Rack, options: RunOptions, on_progress: Progress = lambda _: None) -> Report:
    scale = options.time_scale or choose_time_scale(rack, options.transport)
    rack = stretch_timing(rack, scale)
    load = LoadOptions(options.duration, options.seed, scale, options.transport)
    LoadGenerator(rack, load)  # refuses bad traffic before anything is started
    if options.pcap:
        check_writable(options.pcap, _PCAP_MAGIC)
        options.pcap.parent.mkdir(parents=True, exist_ok=True)
    setup = Setup(
        rack,
        options.switch,
        scale,
        options.transport,
        options.seed,
        options.pcap,
        sabotage=options.sabotage,
    )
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


def offer(testbed: Testbed, load: LoadOptions, on_progress: Progress) -> Offered:
    sockets = {client.name: testbed.sockets(client.name) for client in testbed.rack.clients}
    generator = LoadGenerator(testbed.rack, load, sockets)

    async def drive() -> Offered:
        running, started = asyncio.ensure_future(generator.run()), time.monotonic()
        while not (await asyncio.wait([running], timeout=0.25))[0]:
            testbed.check()
            on_progress(min(time.monotonic() - started, load.duration))
        return running.result()

    # Otherwise each full collection walks all that this process has ever imported, mid-run.
    gc.freeze()
    try:
        return run_precisely(drive())
    finally:
        gc.unfreeze()


def measure(testbed: Testbed, offered: Offered) -> Report:
    traces = trace_requests(testbed.journals())
    summary = summarize(
        testbed.rack, offered, lambda outcome: traces[outcome.client_id, outcome.request_id].server
    )
    figures = {
        "switch": testbed.setup.switch,
        "policy": testbed.rack.policy,
        "affinity_violations": sum(trace.is_split for trace in traces.values()),
        "reexecuted": sum(trace.ran_twice for trace in traces.values()),
        "hand_backs": sum(len(trace.where(Happened.HANDED_BACK)) for trace in traces.values()),
    }
    return Report(figures | summary, offered, traces)
