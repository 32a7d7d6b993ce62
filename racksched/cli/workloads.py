"""Says what was read for each class of traffic."""

from dataclasses import asdict
from typing import Any

from racksched.cli.display import note
from racksched.model.rack import Rack
from racksched.model.workload import Workload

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
    return {each.name: _facts(each.workload) for each in rack.traffic}


def print_workloads(rack: Rack, as_json: bool) -> None:
    """A line for each class, unless the output is JSON. Warnings go to standard error."""
    for each in () if as_json else rack.traffic:
        label = f"Workload of {each.name}" if rack.traffic[1:] else "Workload"
        print(f"{label}: {_sentence(each.workload)}", flush=True)
    readings = [each.workload.reading for each in rack.traffic if each.workload.reading]
    for warning in dict.fromkeys(text for reading in readings for text in reading.warnings):
        note(f"warning: {warning}")


def _facts(workload: Workload) -> dict[str, Any]:
    named: dict[str, Any] = {
        "form": workload.name.partition("(")[0],
        "column": None,
        "unit": "us",
        "count": None,
        "warnings": [],
    }
    return {
        "workload": workload.name,
        **(asdict(workload.reading) if workload.reading else named),
        "mean_us": round(workload.mean_us, 9),
        "p50_us": workload.quantile_us(0.5),
        "p99_us": workload.quantile_us(0.99),
    }


def _sentence(workload: Workload) -> str:
    facts = _facts(workload)
    figures = ", ".join(f"{key} {facts[f'{key}_us']:.6g} µs" for key in ("mean", "p50", "p99"))
    if not (reading := workload.reading):
        return f"{workload.name}; {figures}"
    column = reading.column if reading.column.isdigit() else repr(reading.column)
    parts = [
        f"{workload.name} read as {_FORMS[reading.form]}",
        f"column {column}",
        f"in {reading.unit}{' (assumed)' * reading.unit_assumed}",
        f"{reading.count:,} requests" if reading.count else f"{reading.rows:,} points",
    ]
    if reading.summary_rows:
        parts.append(f"summary rows left out: {reading.summary_rows}")
    return f"{', '.join(parts)}; {figures}"
