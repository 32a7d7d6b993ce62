"""A class's `arrivals`: its keys, and the model that they describe."""

import difflib
from dataclasses import dataclass, fields

from racksched.model.arrivals import Arrivals, Bursts, ClosedLoop, Constant, Poisson, Profile
from racksched.rackfile.kinds import (
    TEXT,
    Kind,
    Schema,
    Section,
    Values,
    choice,
    integer,
    microseconds,
    number,
)
from racksched.rackfile.nodes import Node, canonical
from racksched.rackfile.quantities import TIME_UNIT, run_time
from racksched.readers.arrivals import FORMS, ArrivalHints

# The keys that each kind takes.
_KEYS = {
    "poisson": (),
    "constant": (),
    "bursts": ("peak", "length", "share"),
    "steps": ("loads",),
    "ramp": ("loads",),
    "closed": ("callers", "think"),
    "file": ("file", "class", *(each.name for each in fields(ArrivalHints))),
}
_KIND = choice(tuple(_KEYS))
_TIME = run_time("0s")
_LOAD = number(0, 4)


class _Loads(Kind):
    """Times, each with the load from then on. Parses to (time, load) pairs in order of time."""

    def parse(self, node: Node, key: str) -> list[tuple[float, float]]:
        if not isinstance(node.value, dict):
            raise node.error(f"{key} takes times and loads; write it like {{0s: 0.3, 1s: 0.9}}")
        loads: dict[float, float] = {}
        for written, load in node.value.items():
            time_us = _TIME.parse(Node(written, load.where), key)
            if time_us in loads:
                raise load.error(f"{key} already has a load at {written}; keep one")
            loads[time_us] = _LOAD.parse(load, key)
        if not any(loads.values()):
            raise node.error(f"{key} has no load above 0; give one")
        return sorted(loads.items())

    def schema(self) -> Schema:
        return {"type": "object", "additionalProperties": _LOAD.schema()}


def as_keys(node: Node) -> Node:
    """Spell out a bare word, which is a `kind`, or else the path of a `file`."""
    if not isinstance(node.value, str):
        return node
    is_path = any(mark in node.value for mark in "./") or not _resembles_a_kind(node.value)
    return Node({"file" if is_path else "kind": node}, node.where)


def _resembles_a_kind(word: str) -> bool:
    return bool(difflib.get_close_matches(canonical(word)[:60], _KEYS, cutoff=0.75))


def decides_load(node: Node) -> bool:
    """Whether these arrivals bring a rate of their own."""
    return _kind_of(ARRIVALS.parse(node, "arrivals")) not in ("poisson", "constant", "bursts")


@dataclass(frozen=True)
class _Arrivals(Section):
    """Keys, or one word."""

    def parse(self, node: Node, key: str) -> Values:
        return super().parse(as_keys(node), key)

    def schema(self) -> Schema:
        return super().schema() | {"type": ["object", "string"]}


ARRIVALS = _Arrivals(
    {
        "kind": (_KIND, "The pattern in which requests arrive."),
        "peak": (number(1, 1000), "The rate in a burst, over the mean rate."),
        "length": (microseconds(), "The mean length of a burst."),
        "share": (number(0.001, 0.99), "The share of the time that bursts take."),
        "loads": (_Loads(), "Times, and the class's load at each."),
        "callers": (integer(1, 100_000), "Callers that each wait for their answer."),
        "think": (microseconds("0us"), "A caller's mean pause between calls."),
        "file": (TEXT, "A file of arrival times to replay."),
        "class": (TEXT, "The one class of that file to replay."),
        "column": (TEXT, "The heading or number of the file's column of arrival times."),
        "unit": (TIME_UNIT, "The unit of that column's bare numbers."),
        "form": (choice(FORMS), "Whether that column reads a clock, or gives the gaps between."),
        "service_column": (TEXT, "The file's column of service times, or none."),
        "service_unit": (TIME_UNIT, "The unit of the bare numbers among its service times."),
        "class_column": (TEXT, "The file's column of classes, or none."),
    }
)


def _kind_of(values: Values) -> str:
    """With no `kind`, the other keys say which is meant."""
    implied = (name for name, keys in _KEYS.items() if values.keys() & keys)
    return str(values.get("kind") or next(implied, "poisson"))


def build_arrivals(values: Values) -> Arrivals | None:
    """The model of what `ARRIVALS` parsed, or None for a file, which `replay` deals with.

    Raises InputError if the keys do not go together.
    """
    kind = _kind_of(values)
    for key in values:
        if key not in ("kind", *_KEYS[kind]):
            raise values.error(key, f"{kind} arrivals take no {key}; remove it, or change kind")
    match kind:
        case "file":
            if "file" not in values:
                raise values.error("kind", "no file is named; add `file:` with its path")
            return None
        case "constant":
            return Constant()
        case "bursts":
            return _bursts(values)
        case "steps" | "ramp":
            return _profile(values, kind)
        case "closed":
            if "callers" not in values:
                raise values.error(
                    "kind", "a closed loop needs its size; write {kind: closed, callers: 32}"
                )
            return ClosedLoop(values["callers"], values.get("think", 0.0))
    return Poisson()


def peak_load(values: Values) -> float:
    """The highest of the `loads` that steps or a ramp pass through."""
    return float(max(load for _, load in values["loads"]))


def _bursts(values: Values) -> Bursts:
    peak = values.get("peak", min(Bursts.peak, 1 / values.get("share", Bursts.share)))
    share = values.get("share", min(Bursts.share, 1 / peak))
    if round(peak * share, 9) > 1:
        raise values.error(
            "share",
            f"bursts at {peak:g} times the mean rate bring every request in {1 / peak:.3g} of the "
            "time; lower share or peak",
        )
    return Bursts(peak, values.get("length", Bursts.length_us), share)


def _profile(values: Values, kind: str) -> Profile:
    if "loads" not in values:
        raise values.error(
            "kind", f"no loads are given; write {{kind: {kind}, loads: {{0s: 0.3, 1s: 0.9}}}}"
        )
    first_us = values["loads"][0][0]
    if first_us:
        raise values.error("loads", "the load at the start is missing; add one at 0s")
    peak = peak_load(values)
    points = tuple((time_us, load / peak) for time_us, load in values["loads"])
    return Profile(points, ramps=kind == "ramp")
