"""The racks and traffic of the paper's evaluation.

Each function that takes `settings` gives the charts of one figure. `figures` simulates and draws
them, and docs/results.md compares them with the paper's.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from racksched.model.rack import Rack
from racksched.model.workload import parse_workload
from racksched.rackfile import load_rack
from racksched.simulator.settings import Settings

Keys = Mapping[str, Any]

# The paper calls random dispatch to Shinjuku servers "Shinjuku", and power-of-k "RackSched".
COMPARED = ("random", "power-of-k", "idle-first", "global")
EQUAL, UNEQUAL = [7] * 8, [4] * 4 + [7] * 4
EXP = "exp(50)"
MOSTLY_SHORT = "bimodal(90%-50,10%-500)"
HALF_LONG = "bimodal(50%-50,50%-500)"
TRIMODAL = "trimodal(33.3%-50,33.3%-500,33.3%-5000)"
FIRST_FOUR = ["s1", "s2", "s3", "s4"]


@dataclass(frozen=True)
class Curve:
    """One line of a chart: a rack, which is simulated at rising loads."""

    label: str
    rack: Rack
    settings: Settings


@dataclass(frozen=True)
class Chart:
    """One panel of a figure."""

    title: str
    curves: Sequence[Curve]
    traffic: str | None = None  # the class whose latency is drawn, if not all


def rack_of(workers: Sequence[int], traffic: Keys, **keys: object) -> Rack:
    """Make a rack with these workers on its servers, from the keys for its traffic and others."""
    return load_rack(None, servers=len(workers), workers=workers, **traffic, **keys)


def one_queue(workload: str) -> Keys:
    """The keys for one class of traffic."""
    return {"traffic": [{"workload": workload}]}


def queue_each(workload: str, names: Sequence[str] = ("short", "long", "longest")) -> Keys:
    """A queue for each mode of the workload, with a target in proportion to its service time."""
    mix = parse_workload(workload)
    modes = list(zip(names, mix.times_us, mix.shares, strict=False))
    return {
        "queues": [{"name": name, "target": 10 * time} for name, time, _ in modes],
        "traffic": [
            {"name": name, "queue": name, "workload": f"fixed({time})"}
            | {"load": round(share * time / mix.mean_us, 9)}
            for name, time, share in modes
        ],
    }


def class_each(workload: str) -> Keys:
    """One queue, but each mode of the workload is measured apart."""
    classes = queue_each(workload)["traffic"]
    return {"traffic": [{k: v for k, v in each.items() if k != "queue"} for each in classes]}


def _papers_workloads() -> dict[str, Keys]:
    return {
        EXP: one_queue(EXP),
        MOSTLY_SHORT: one_queue(MOSTLY_SHORT),
        f"{HALF_LONG}, two queues": queue_each(HALF_LONG),
        f"{TRIMODAL}, three queues": queue_each(TRIMODAL),
    }


def _compare(settings: Settings, traffic: Keys, workers: Sequence[int] = EQUAL) -> list[Curve]:
    return [Curve(each, rack_of(workers, traffic, policy=each), settings) for each in COMPARED]


def motivation(settings: Settings) -> Iterator[Chart]:
    """With no delay and counts kept at the switch, `shortest` is the exact JSQ of the paper."""
    for workload, discipline in (
        (EXP, "fcfs"),
        ("trimodal(33.3%-5,33.3%-50,33.3%-500)", "processor-sharing"),
    ):
        traffic = {**one_queue(workload), "scheduler": {"discipline": discipline}, "link_delay": 0}
        racks = {each: rack_of([8] * 8, traffic, policy=each) for each in ("random", "client")}
        racks["exact JSQ"] = rack_of([8] * 8, traffic, policy="shortest", tracking="proactive")
        racks["global"] = rack_of([8] * 8, traffic, policy="global")
        curves = [Curve(label, rack, settings) for label, rack in racks.items()]
        yield Chart(f"{workload}, {discipline}", curves)


def equal(settings: Settings) -> Iterator[Chart]:
    """The paper's four workloads on eight servers of seven workers."""
    for title, traffic in _papers_workloads().items():
        yield Chart(title, _compare(settings, traffic))


def unequal(settings: Settings) -> Iterator[Chart]:
    """The same workloads when half the servers have four workers."""
    for title, traffic in _papers_workloads().items():
        yield Chart(title, _compare(settings, traffic, UNEQUAL))


def rocksdb(settings: Settings) -> Iterator[Chart]:
    """GET and SCAN take the paper's median times; it gives no more of their distributions."""
    # The authors' scripts give RocksDB twice the usual quantum.
    quantum = {"scheduler": {"quantum": 500}}
    mostly_get = {**one_queue("bimodal(90%-50,10%-740)"), **quantum}
    yield Chart("90% GET, 10% SCAN", _compare(settings, mostly_get))
    halves = _compare(
        settings, {**queue_each("bimodal(50%-50,50%-740)", ("GET", "SCAN")), **quantum}
    )
    yield Chart("50% GET, 50% SCAN, two queues", halves)
    for name in ("GET", "SCAN"):
        yield Chart(f"{name} in 50% GET, 50% SCAN", halves, name)


def _variants(settings: Settings, variants: Mapping[str, Keys]) -> Iterator[Chart]:
    """A chart for each bimodal workload, with a curve for each set of keys."""
    for title, traffic in _papers_workloads().items():
        if title.startswith("bimodal"):
            racks = {label: rack_of(EQUAL, traffic, **keys) for label, keys in variants.items()}
            yield Chart(title, [Curve(label, rack, settings) for label, rack in racks.items()])


def solutions(settings: Settings) -> Iterator[Chart]:
    """RackSched against scheduling at the clients, and against R2P2."""
    names = ("random", "client", "jbsq", "power-of-k", "idle-first")
    return _variants(settings, {name: {"policy": name} for name in names})


def types(settings: Settings) -> Iterator[Chart]:
    """The p99 of all requests hides what becomes of the short ones."""
    mixes = {
        f"{MOSTLY_SHORT}, one queue": class_each(MOSTLY_SHORT),
        f"{HALF_LONG}, two queues": queue_each(HALF_LONG),
        f"{TRIMODAL}, three queues": queue_each(TRIMODAL),
    }
    for title, keys in mixes.items():
        names = ("random", "jbsq", "power-of-k", "idle-first")
        curves = [Curve(each, rack_of(EQUAL, keys, policy=each), settings) for each in names]
        for each in keys["traffic"]:
            yield Chart(f"{each['name']} in {title}", curves, each["name"])


def later(settings: Settings) -> Iterator[Chart]:
    """Our policies against systems that came after the paper's."""
    names = ("power-of-k", "idle-first", "least-outstanding", "horus", "draconis", "global")
    for title, workers, workload, delay in (
        (MOSTLY_SHORT, EQUAL, MOSTLY_SHORT, 5),
        (f"{HALF_LONG}, unequal servers", UNEQUAL, HALF_LONG, 5),
        ("fixed(50)", EQUAL, "fixed(50)", 5),
        (f"{EXP}, 50 µs links", EQUAL, EXP, 50),
    ):
        racks = (rack_of(workers, one_queue(workload), policy=n, link_delay=delay) for n in names)
        yield Chart(title, [Curve(rack.policy, rack, settings) for rack in racks])


def policies(settings: Settings) -> Iterator[Chart]:
    """The switch's simpler policies, and a larger k."""
    named = {name: {"policy": name} for name in ("round-robin", "shortest", "power-of-k")}
    return _variants(settings, {**named, "power-of-k, k = 4": {"k": 4}})


def tracking(settings: Settings) -> Iterator[Chart]:
    """Each way to track load, and two of them under loss."""
    modes = ("queue-length", "minimum", "work-left", "proactive")
    lossy = replace(settings, loss=0.01)
    for chart in _variants(settings, {mode: {"tracking": mode} for mode in modes}):
        first, last = chart.curves[0], chart.curves[-1]
        extra = [Curve(f"{each.label}, 1% loss", each.rack, lossy) for each in (first, last)]
        yield replace(chart, curves=[*chart.curves, *extra])


def locality(settings: Settings) -> Iterator[Chart]:
    """Half the traffic is held to four of the eight servers."""
    keys = {
        "localities": [{"name": "four", "servers": FIRST_FOUR}],
        "traffic": [
            {"name": "held", "workload": MOSTLY_SHORT, "locality": "four"},
            {"name": "free", "workload": MOSTLY_SHORT},
        ],
    }
    curves = _compare(settings, keys)
    yield Chart("All requests", curves)
    yield Chart("The half held to four servers", curves, "held")
    yield Chart("The half that may go anywhere", curves, "free")


def applications(settings: Settings) -> Iterator[Chart]:
    """Both get the same requests a second, so their loads are as their mean service times."""
    workloads = {"wide": EXP, "narrow": MOSTLY_SHORT}
    keys = {
        "services": [{"name": "wide"}, {"name": "narrow", "servers": FIRST_FOUR}],
        "traffic": [
            {"name": name, "service": name, "workload": each}
            | {"load": parse_workload(each).mean_us / 1000}
            for name, each in workloads.items()
        ],
    }
    curves = _compare(settings, keys)
    yield Chart("All requests", curves)
    yield Chart(f"{EXP} on eight servers", curves, "wide")
    yield Chart(f"{MOSTLY_SHORT} on four", curves, "narrow")


def priority_rack(high_load: float, enforced: bool) -> Rack:
    """The low priority alone fills the rack."""
    keys = {
        "queues": [{"name": "low"}, {"name": "high", "priority": int(enforced)}],
        "traffic": [
            {"name": name, "queue": name, "workload": MOSTLY_SHORT, "load": load}
            for name, load in (("low", 1.0), ("high", high_load))
        ],
    }
    return rack_of(EQUAL, keys)
