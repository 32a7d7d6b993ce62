"""Says what was read for each class of traffic: its service times, and any file of arrivals."""

import math
from typing import Any

from racksched.cli.display import note
from racksched.experiments.inputs import (
    file_warnings,
    name_of_arrivals,
    parameter_warnings,
    replayed_file,
    workloads_of,
)
from racksched.model.arrivals import Poisson
from racksched.model.rack import Rack, Traffic
from racksched.model.workload import Workload
from racksched.readers.arrivals import ArrivalFile

_FORMS = {
    "samples": "samples",
    "histogram": "a histogram",
    "cdf": "a CDF",
    "percentiles": "percentiles",
    "hdrhistogram": "HdrHistogram's output",
    "wrk2": "wrk2's output",
}


def workloads_json(rack: Rack) -> dict[str, dict[str, Any]]:
    """The value of the JSON key `workloads`."""
    return workloads_of(rack)


def print_workloads(rack: Rack, as_json: bool, warn: bool = True) -> None:
    """Print lines for each class, unless the output is JSON. Warnings go to standard error."""
    for each in () if as_json else rack.traffic:
        whose = f" of {each.name}" if len(rack.traffic) > 1 else ""
        print(f"Workload{whose}: {_about_workload(each.workload)}", flush=True)
        if file := replayed_file(each):
            print(f"Arrivals{whose}: {_about_file(file, each, rack)}", flush=True)
        elif not isinstance(each.arrivals, Poisson):
            print(f"Arrivals{whose}: {name_of_arrivals(each.arrivals)}", flush=True)
    for warning in [*file_warnings(rack), *parameter_warnings([rack])] if warn else ():
        note(f"warning: {warning}")


def _column(heading: str) -> str:
    return f"column {heading if heading.isdigit() else repr(heading)}"


def _unit(unit: str, assumed: bool) -> str:
    return f"in {unit} (assumed)" if assumed else f"in {unit}"


def _about_workload(workload: Workload) -> str:
    figures = (
        f"mean {round(workload.mean_us, 9):.6g} µs, p50 {workload.quantile_us(0.5):.6g} µs, "
        f"p99 {workload.quantile_us(0.99):.6g} µs"
    )
    if not (reading := workload.reading):
        return f"{workload.name}; {figures}"
    parts = [
        f"{workload.name} read as {_FORMS[reading.form]}",
        _column(reading.column),
        _unit(reading.unit, reading.unit_assumed),
        f"{reading.count:,} requests" if reading.count else f"{reading.rows:,} points",
    ]
    if reading.summary_rows:
        parts.append(f"summary rows left out: {reading.summary_rows}")
    return f"{', '.join(parts)}; {figures}"


def _about_file(file: ArrivalFile, traffic: Traffic, rack: Rack) -> str:
    reading = file.reading
    times = [
        f"{name_of_arrivals(traffic.arrivals)} read as {reading.form}",
        _column(reading.column),
    ]
    if reading.form != "dates":
        times.append(_unit(reading.unit, reading.unit_assumed))
    if reading.reordered:
        times.append("put in order")
    if reading.summary_rows:
        times.append(f"summary rows left out: {reading.summary_rows}")
    parts = [", ".join(times)]
    if reading.service_column:
        parts.append(
            f"service times from {_column(reading.service_column)}, in {reading.service_unit}"
        )
    if reading.class_column and file.chosen_class is not None:
        parts.append(
            f"class {file.classes[file.chosen_class]!r} of {_column(reading.class_column)}"
        )
    elif len(file.classes) > 1:
        parts.append(f"its {len(file.classes)} classes taken together")
    pace = f"{file.count:,} requests in {file.span_us / 1e6:.6g} s, {file.rate_rps:,.6g} a second"
    if not math.isclose(rack.arrival_rate(traffic), file.rate_rps):
        pace += f", replayed at {rack.arrival_rate(traffic):,.6g}"
    return "; ".join([*parts, pace])
