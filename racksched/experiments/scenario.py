"""Builds the rack and the settings of one run, from a rack and the keys that change it.

A key is a rack file's (`k`, `scheduler.quantum`), or gives the load (`load`, `rate`), or is one of
the simulator's settings (`loss`, `seed`). Flags and Python keywords both arrive here as nodes that
remember where they came from, so an error names the flag or the argument.
"""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

from racksched.base.units import parse_number
from racksched.errors import InputError, quoted
from racksched.model.arrivals import ClosedLoop
from racksched.model.rack import Rack
from racksched.rackfile.description import Description, full_name
from racksched.rackfile.kinds import Scalar, integer, number
from racksched.rackfile.nodes import Node, from_python
from racksched.rackfile.schema import LOAD
from racksched.simulator.settings import MAX_LOSS, RANGES, Settings
from racksched.simulator.traffic import at_load

RackLike = Rack | Description | str | os.PathLike[str] | None
Keys = Mapping[str, Node]

_MULTIPLES = {"": 1, "k": 1e3, "m": 1e6}
_MOST_LOAD = LOAD.described["maximum"]


def _rate(text: str) -> float:
    match = re.fullmatch(r"(.*?)\s*([km]?)\s*(?:rps|/s)?", text.lower().replace("_", ""), re.S)
    if not match or "%" in text or not (rate := parse_number(match[1]) * _MULTIPLES[match[2]]):
        raise InputError(f"{quoted(text)} is not a rate above 0; write it like 250000 or 250k")
    return rate


def _count(low: int, high: int) -> Scalar:
    """A whole number, which a researcher may well write as 1e6."""
    whole = integer(low, high)

    def convert(text: str) -> int:
        if re.fullmatch(r"(?i)[0-9.]+e\+?[0-9]{1,2}", text) and parse_number(text).is_integer():
            text = f"{parse_number(text):.0f}"
        return int(whole.convert(text))

    return Scalar(convert, whole.described)


RATE = Scalar(_rate, {"type": ["number", "string"]})
# Each key, with the field of `Settings` that it sets. A rack file has its own `clients`.
SETTINGS = {
    "requests": ("requests", _count(*RANGES["requests"])),
    "seed": ("seed", integer(*RANGES["seed"])),
    "loss": ("loss", number(0, MAX_LOSS)),
    "baseline_clients": ("clients", integer(*RANGES["clients"])),
    "jbsq_bound": ("jbsq_bound", integer(*RANGES["jbsq_bound"])),
}


def as_node(key: str, value: object) -> Node:
    """Wrap a keyword's value. The command line's are nodes already."""
    return value if isinstance(value, Node) else from_python(value, f"argument {key}")


def as_keys(keywords: Mapping[str, object]) -> dict[str, Node]:
    """Wrap keywords under their full names. One that is None counts as not given."""
    keys: dict[str, Node] = {}
    for key, value in keywords.items():
        if value is None:
            continue
        if full_name(key) in keys:
            raise InputError(f"{key} is given twice, under two spellings; keep one")
        keys[full_name(key)] = as_node(key, value)
    return keys


def description_of(rack: RackLike) -> Description:
    """Find the keys behind a rack, a rack file's path, or nothing. Raises `InputError`."""
    if isinstance(rack, Description):
        return rack
    if isinstance(rack, Rack):
        return Description.of_rack(rack)
    if rack is not None and not isinstance(rack, str | os.PathLike):
        raise InputError(
            f"the rack is a {type(rack).__name__}; give a path, what load_rack returned, or "
            "keywords such as servers=8"
        )
    return Description.of_file(None if rack is None else Path(rack))


def rack_with(description: Description, keys: Keys, without: Iterable[str] = ()) -> Rack:
    """Build a rack with `keys` set, and the top-level keys in `without` left to their defaults."""
    own = {key: node for key, node in keys.items() if key not in ("load", "rate", *SETTINGS)}
    return loaded(description.with_keys(own).without(without).build(), keys)


def loaded(rack: Rack, keys: Keys) -> Rack:
    """Bring a rack to the `load` or the `rate` in `keys`, if they have one."""
    if "load" in keys and "rate" in keys:
        raise keys["rate"].error("a rate and a load say the same thing; give only one")
    if "load" in keys:
        return _at_load(rack, LOAD.parse(keys["load"], "load"), keys["load"])
    if "rate" in keys:
        return _at_rate(rack, RATE.parse(keys["rate"], "rate"), keys["rate"])
    return rack


def _at_load(rack: Rack, load: float, source: Node) -> Rack:
    try:
        return at_load(rack, load)
    except InputError as error:
        raise source.error(str(error)) from None


def _at_rate(rack: Rack, rate_rps: float, source: Node) -> Rack:
    full = _at_load(rack, 1, source)
    # A closed loop sets its own pace, so the rate is that of the classes whose load can be set.
    scaled = [each for each in full.traffic if not isinstance(each.arrivals, ClosedLoop)]
    capacity_rps = sum(map(full.rate_rps, scaled))
    if rate_rps > _MOST_LOAD * capacity_rps:
        raise source.error(
            f"these servers can do {capacity_rps:,.0f} requests a second, and {rate_rps:,.0f} is "
            f"over {_MOST_LOAD:g} times that; lower the rate"
        )
    return at_load(rack, rate_rps / capacity_rps)


def settings_with(keys: Keys, usual_requests: int) -> Settings:
    """Build the simulator's settings. A replay runs to its end unless `requests` is given."""
    given = {
        name: kind.parse(keys[key], key) for key, (name, kind) in SETTINGS.items() if key in keys
    }
    return replace(Settings(requests=usual_requests, replay_limit=given.get("requests")), **given)
