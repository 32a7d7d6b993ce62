"""p99 against load, from the simulator or the testbed."""

import csv
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from racksched.base.parallel import Progress
from racksched.experiments.runners import Runner, task
from racksched.model.rack import Rack
from racksched.simulator.settings import Settings
from racksched.simulator.traffic import at_load

if TYPE_CHECKING:
    from racksched.simulator.results import Result
    from racksched.testbed.run import RunOptions

CSV_FORMAT = 1
# Closer together where the curves turn upwards.
LOADS = (
    *(percent / 100 for percent in range(10, 90, 5)),
    *(0.88, 0.9, 0.92, 0.94, 0.96, 0.98, 0.99),
)
TESTBED_LOADS = (0.3, 0.5, 0.7, 0.85)


@dataclass(frozen=True)
class Point:
    """Latencies are at the rack's own scale: the testbed's are divided by its time scale."""

    curve: str
    source: str
    load: float
    offered_rps: float
    throughput_rps: float
    p50_us: float | None
    p99_us: float | None
    p99_low_us: float | None
    p99_high_us: float | None
    overloaded: bool


def point_of(curve: str, result: "Result", traffic: str | None = None) -> Point:
    """Of one class of traffic, or of all. Under loss the p99 of all is that of first tries."""
    part = result.classes[traffic] if traffic else result
    p99 = part.p99_us if traffic else result.first_try_p99_us
    interval = part.p99_interval_us if traffic else result.first_try_p99_interval_us
    low, high = interval or (None, None)
    return Point(
        curve=curve,
        source="simulator",
        load=result.load,
        offered_rps=result.offered_rps,
        throughput_rps=part.throughput_rps,
        p50_us=part.p50_us,
        p99_us=p99,
        p99_low_us=low,
        p99_high_us=high,
        overloaded=part.overloaded,
    )


def class_points(results: Mapping[tuple[str, float], "Result"]) -> dict[str, list[Point]]:
    names = next(iter(results.values())).classes
    return {n: [point_of(curve, each, n) for (curve, _), each in results.items()] for n in names}


def simulate_loads(
    racks: Mapping[str, Rack],
    loads: Sequence[float],
    settings: Settings,
    runner: Runner,
    tell: Progress,
) -> dict[tuple[str, float], "Result"]:
    from racksched.simulator.run import simulate

    tasks = {
        (name, load): task(simulate, at_load(rack, load), settings)
        for name, rack in racks.items()
        for load in loads
    }
    return runner.run(tasks, tell)


def sweep_testbed(
    racks: Sequence[Rack],
    loads: Sequence[float],
    options: "RunOptions",
    tell: Progress,
) -> list[Point]:
    """One run at a time, since runs that shared the cores would slow each other."""
    from racksched.codegen.plan import plan_for
    from racksched.testbed.run import run_rack

    for rack in racks:
        plan_for(rack)  # refuses a baseline before the first run, not after it
    points: list[Point] = []
    for rack in racks:
        for load in loads:
            loaded = at_load(rack, load)
            figures = run_rack(loaded, options).to_json()
            scale = figures["time_scale"]
            p50, p99 = (figures[key] and figures[key] / scale for key in ("p50_us", "p99_us"))
            points.append(
                Point(
                    curve=rack.policy,
                    source=figures["switch"],
                    load=load,
                    offered_rps=sum(loaded.rate_rps(each) for each in loaded.traffic),
                    throughput_rps=figures["completed"] * scale / options.duration,
                    p50_us=p50,
                    p99_us=p99,
                    p99_low_us=None,
                    p99_high_us=None,
                    overloaded=load >= 1 or bool(figures["refused"] or figures["lost"]),
                )
            )
            tell(len(points) / (len(racks) * len(loads)))
    return points


def to_csv(rows: Sequence[Mapping[str, object]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["format", *rows[0]])
    for row in rows:
        cells = (round(cell, 4) if isinstance(cell, float) else cell for cell in row.values())
        writer.writerow([CSV_FORMAT, *cells])
    return text.getvalue()
