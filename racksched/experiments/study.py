"""Spreads a rack over the policies and values that a sweep or a comparison tries.

Each combination is a `Case`. A key that only tunes some policies, such as `k`, is not varied for
the others, so `random` is run once however many values of `k` there are.
"""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from numbers import Integral

from racksched.base.units import parse_duration_us, parse_number
from racksched.errors import InputError
from racksched.experiments.inputs import Parameters, parameters_of
from racksched.experiments.scenario import (
    RackLike,
    as_keys,
    as_node,
    description_of,
    rack_with,
    settings_with,
)
from racksched.model.rack import BASELINES, POLICIES, Rack
from racksched.rackfile.description import full_name
from racksched.rackfile.nodes import Node
from racksched.rackfile.schema import POLICY
from racksched.simulator.settings import RANGES, Settings

MAX_CASES = 10_000
_OWN_FILE = "a policy file"
# The keys that tune a policy and leave the rack as it is, each with the policies that it tunes.
_TUNING = {
    "k": ("power-of-k", "idle-first", "client", _OWN_FILE),
    "hand_backs": ("idle-first",),
    "tracking": ("power-of-k", "shortest", "idle-first", _OWN_FILE),
    "parameters": (_OWN_FILE,),
    "jbsq_bound": ("jbsq",),
    "baseline_clients": ("client",),
}
# A list is the value of these keys, and so does not mean "try each".
_LISTS = (
    *("servers", "workers", "clients", "traffic", "events", "services", "queues"),
    *("localities", "libraries"),
)
# The columns that keys have in every table. Any other key's column has the key's own name.
_COLUMNS = {
    "link_delay": "link_delay_us",
    "scheduler.quantum": "quantum_us",
    "scheduler.discipline": "discipline",
    "traffic.workload": "workload",
    "traffic.arrivals": "arrivals",
}


@dataclass(frozen=True)
class Case:
    """One rack under one policy, with one value of each varied key."""

    policy: str
    rack: Rack
    settings: Settings
    tuning: Parameters  # the varied keys that tune the policy, by column
    conditions: Parameters  # the other varied keys
    keys: Mapping[str, Node]

    @property
    def label(self) -> str:
        """Its name in tables and legends, such as "power-of-k, k=3"."""
        return self.label_without(None)

    def label_without(self, column: str | None) -> str:
        """Its name on a plot that has `column` along an axis."""
        varied = {
            key: each for key, each in (self.tuning | self.conditions).items() if key != column
        }
        return ", ".join(filter(None, [self.policy, label_of(varied)]))

    def parameters(self, seeds: int) -> Parameters:
        """All that a table records of it."""
        usual = parameters_of(self.rack, self.settings, seeds)
        return usual | {"policy": self.policy} | self.tuning | self.conditions


def label_of(varied: Parameters) -> str:
    """Write some varied values as "k=3, link_delay_us=20"."""

    def shown(value: object) -> str:
        return f"{value:g}" if isinstance(value, float) else str(value)

    return ", ".join(f"{k.removeprefix('parameters.')}={shown(v)}" for k, v in varied.items())


def each_seed(settings: Settings, seeds: int) -> list[Settings]:
    """The settings of `seeds` runs, whose seeds count up from that of `settings`."""
    if not (isinstance(seeds, Integral) and 1 <= seeds <= 1000):
        raise InputError(f"seeds is {seeds!r}; give how many runs to make, from 1 to 1000")
    wrap = RANGES["seed"][1] + 1
    return [replace(settings, seed=(settings.seed + step) % wrap) for step in range(seeds)]


def is_many(value: object) -> bool:
    """Whether `value` is a list, a range, an array or the like."""
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)


class Study:
    """A rack, the keys that are set on it, and the keys that are varied.

    A keyword with a list of values is varied, as is every key of `vary`. Raises `InputError`.
    """

    def __init__(
        self,
        rack: RackLike,
        keywords: Mapping[str, object],
        vary: Mapping[str, Iterable[object]],
        usual_requests: int,
    ) -> None:
        self._description, self._usual_requests = description_of(rack), usual_requests
        fixed, varied = _sorted_out(keywords)
        self.varied: dict[str, list[Node]] = {}
        self.keys = as_keys(fixed)
        for key, values in [*varied.items(), *vary.items()]:
            nodes = [as_node(key, each) for each in (values if is_many(values) else [values])]
            name = full_name(key)
            if not nodes:
                raise InputError(f"{key} has no values to try; give one or more")
            if name in self.keys or name in self.varied:
                raise nodes[0].error(f"{key} is given twice; keep one")
            distinct = list({repr(node.value): node for node in nodes}.values())
            if len(distinct) == 1:
                self.keys[name] = distinct[0]
            else:
                self.varied[name] = distinct
        if "seed" in self.varied:
            raise self.varied["seed"][0].error("to repeat a run, give one seed, and `seeds`")
        if math.prod(map(len, self.varied.values())) > MAX_CASES:
            raise InputError(f"that is over {MAX_CASES:,} combinations; vary fewer values")

    def take(self, key: str) -> list[Node]:
        """Remove a key that the caller will vary itself, and return its values."""
        if key in self.keys:
            return [self.keys.pop(key)]
        return self.varied.pop(key, [])

    def own_rack(self) -> Rack:
        """The rack under its own policy, with the first of each varied value."""
        firsts = {key: values[0] for key, values in self.varied.items() if not _tunes(key)}
        fixed = {key: node for key, node in self.keys.items() if key != "hand_backs"}
        return rack_with(self._description, fixed | firsts)

    def tuned_policy(self) -> str | None:
        """If every varied key tunes a policy, the one that they suit; else None."""
        if not self.varied or not all(map(_tunes, self.varied)):
            return None
        suited = [_TUNING[key.partition(".")[0]] for key in self.varied]
        for kind in (self.own_kind(), *suited[0]):
            if all(kind in each for each in suited):
                return self.own_policy() if kind == _OWN_FILE else kind
        return None

    def own_policy(self) -> str:
        """The rack's own policy: its name, or its file's path."""
        own = self.own_rack()
        return str(own.policy_file or own.policy)

    def own_kind(self) -> str:
        """The kind of the rack's own policy, for `cases`."""
        own = self.own_rack()
        return _OWN_FILE if own.policy_file else own.policy

    def column_of(self, key: str) -> tuple[str, list[object]]:
        """A varied key's name in tables, and its values there. Times become microseconds."""
        texts = [_as_text(node) for node in self.varied[key]]
        name = _COLUMNS.get(key, key)
        try:
            numbers = [parse_number(text) for text in texts]
        except InputError:
            try:
                numbers = [parse_duration_us(text) for text in texts]
            except InputError:
                return name, list(texts)
            name = name if name.endswith("_us") else f"{name}_us"
        return name, [int(each) if each.is_integer() else each for each in numbers]

    def cases(
        self,
        policies: Sequence[Node],
        tracking_for: Sequence[str] | None = None,
        always_vary: str | None = None,
    ) -> list[Case]:
        """Every combination of a policy and the varied keys.

        Only the policies in `tracking_for` keep the rack's `tracking`, unless that is None.
        `always_vary` is a key that is varied even for the policies that it does not tune.
        """
        kinds = [_kind_of(policy) for policy in policies]
        cases: dict[tuple[str, str], Case] = {}
        for policy, kind in zip(policies, kinds, strict=True):
            keys = [key for key in self.varied if key == always_vary or _suits(key, kind, kinds)]
            # A key that no listed policy can take is left in, for the rack's checks to refuse.
            unfit = [] if kind == "idle-first" else ["hand_backs"]
            if "idle-first" not in kinds and "hand_backs" in {*self.keys, *self.varied}:
                unfit = []
            if tracking_for is not None or kind not in ("power-of-k", "idle-first"):
                unfit.append("custom_select")
            if tracking_for is not None and kind not in tracking_for and "tracking" not in keys:
                unfit.append("tracking")
            for case in self._combinations({"policy": policy}, keys, unfit):
                twin = cases.setdefault((case.policy, case.label), case)
                if twin.rack.policy_file != case.rack.policy_file:
                    raise InputError(f"two policy files are called {case.policy}; rename one")
        return list(cases.values())

    def template_cases(self, taken: Iterable[str]) -> list[Case]:
        """The cases of the rack's `custom_select`, under a name that is not `taken`."""
        if not (template := self.own_rack().custom_select):
            return []
        name = re.sub(r"(\.p4)?(\.j2)?$", "", template.name)
        name = f"{name} (custom_select)" if name in taken else name
        return [replace(each, policy=name) for each in self._combinations({}, [*self.varied], [])]

    def under(self, case: Case, policy: str) -> Case:
        """`case` under another policy, with nothing that tuned its own."""
        keys = {key: node for key, node in case.keys.items() if not _tunes(key)}
        keys["policy"] = Node(policy, "the baseline")
        rack = rack_with(self._description, keys, ["custom_select", "hand_backs", "tracking"])
        settings = settings_with(keys, self._usual_requests)
        return Case(policy, rack, settings, {}, case.conditions, keys)

    def _combinations(
        self, also: Mapping[str, Node], varied: Sequence[str], unfit: Sequence[str]
    ) -> Iterable[Case]:
        columns = {key: self.column_of(key) for key in varied}
        for places in product(*(range(len(self.varied[key])) for key in varied)):
            keys = {**self.keys, **also}
            tuning: Parameters = {}
            conditions: Parameters = {}
            for key, place in zip(varied, places, strict=True):
                keys[key] = self.varied[key][place]
                name, values = columns[key]
                (tuning if _tunes(key) else conditions)[name] = values[place]
            rack = rack_with(self._description, keys, unfit)
            settings = settings_with(keys, self._usual_requests)
            yield Case(rack.policy, rack, settings, tuning, conditions, keys)


def _sorted_out(
    keywords: Mapping[str, object],
) -> tuple[dict[str, object], dict[str, Iterable[object]]]:
    """Part keywords into those that set a key, and those that list values to try."""
    flat = dict(keywords)
    if isinstance(parameters := flat.get("parameters"), Mapping):
        del flat["parameters"]
        flat |= {f"parameters.{name}": value for name, value in parameters.items()}
    fixed: dict[str, object] = {}
    varied: dict[str, Iterable[object]] = {}
    for key, value in flat.items():
        if not (isinstance(value, Iterable) and is_many(value)):
            fixed[key] = value
            continue
        values = list(value)
        sizes = key in ("servers", "clients") and all(str(each).isdigit() for each in values)
        from_a_flag = any(isinstance(each, Node) for each in values)
        if full_name(key) in _LISTS and not (sizes or from_a_flag):
            fixed[key] = values
        else:
            varied[key] = values
    return fixed, varied


def _as_text(node: Node) -> str:
    if isinstance(node.value, dict):
        return " ".join(f"{key}:{_as_text(each)}" for key, each in node.value.items())
    if isinstance(node.value, list):
        return "+".join(map(_as_text, node.value))
    return node.value


def _kind_of(policy: Node) -> str:
    name = str(POLICY.parse(policy, "policy"))
    return name if name in POLICIES + BASELINES else _OWN_FILE


def _tunes(key: str) -> bool:
    return key.partition(".")[0] in _TUNING


def _suits(key: str, kind: str, kinds: Sequence[str]) -> bool:
    """Whether to vary `key` for this kind of policy. If it suits none of `kinds`, all get it."""
    tuned = _TUNING.get(key.partition(".")[0])
    return tuned is None or kind in tuned or not set(tuned) & set(kinds)
