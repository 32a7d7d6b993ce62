"""A class's `arrivals`: its keys, and the model that they describe."""

from dataclasses import dataclass

from racksched.model.arrivals import Arrivals, Bursts, ClosedLoop, Constant, Poisson, Profile
from racksched.rackfile.kinds import (
    Kind,
    Schema,
    Section,
    Values,
    choice,
    integer,
    microseconds,
    number,
)
from racksched.rackfile.nodes import Node
from racksched.rackfile.quantities import run_time

# The keys that each kind takes.
_KEYS = {
    "poisson": (),
    "constant": (),
    "bursts": ("peak", "length", "share"),
    "steps": ("loads",),
    "ramp": ("loads",),
    "closed": ("callers", "think"),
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


@dataclass(frozen=True)
class _Arrivals(Section):
    """Keys, or one word, which is the `kind`."""

    def parse(self, node: Node, key: str) -> Values:
        if isinstance(node.value, str):
            node = Node({"kind": node}, node.where)
        return super().parse(node, key)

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
    }
)


def build_arrivals(values: Values) -> Arrivals:
    """The model of what `ARRIVALS` parsed. Raises InputError if the keys do not go together."""
    # With no `kind`, the other keys say which is meant.
    implied = (name for name, keys in _KEYS.items() if values.keys() & keys)
    kind = values.get("kind") or next(implied, "poisson")
    for key in values:
        if key not in ("kind", *_KEYS[kind]):
            raise values.error(key, f"{kind} arrivals take no {key}; remove it, or change kind")
    match kind:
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
