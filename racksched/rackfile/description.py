"""What a rack was built from, kept so that it can be built again with some keys changed.

A sweep needs the same rack with another `k`, policy or link delay. Many defaults depend on other
keys, so the model cannot simply be edited. Instead the keys are changed in the text's tree, and
the rack goes through every check again.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path

from racksched.base.textfile import read_text
from racksched.errors import InputError, unknown_name
from racksched.model.rack import Rack
from racksched.rackfile.arrivals import as_keys, decides_load
from racksched.rackfile.build import build_rack
from racksched.rackfile.nodes import Node, canonical, parse_yaml
from racksched.rackfile.schema import HINTS, RACK

MAX_BYTES = 256 * 1024
# Short names for keys that lie deeper in the file. One of `traffic` applies to every class.
SHORT_NAMES = {
    "link_delay_us": "link_delay",
    "discipline": "scheduler.discipline",
    "quantum": "scheduler.quantum",
    "quantum_us": "scheduler.quantum",
    "max_queue": "scheduler.max_queue",
    "workload": "traffic.workload",
    "packets": "traffic.packets",
    "arrivals": "traffic.arrivals",
}


def full_name(key: str) -> str:
    """Spell a key as its path from the top of the file, such as `scheduler.quantum`."""
    first, dot, rest = key.strip().partition(".")
    return SHORT_NAMES.get(canonical(first), canonical(first)) + dot + rest


@dataclass(frozen=True)
class Description:
    """A rack file's keys, and the flags or arguments that win over them."""

    written: Node
    folder: Path  # what the file's paths are relative to
    overrides: Mapping[str, Node] = field(default_factory=dict)
    hints: Mapping[str, str] = field(default_factory=dict)  # for each file of service times
    edits: Mapping[str, object] = field(default_factory=dict)  # made to the model, by field

    @classmethod
    def of_file(cls, path: Path | None) -> "Description":
        """Read a rack file, or start from nothing. Raises `InputError` if it is not YAML keys."""
        if path is None:
            return cls(Node({}, "rack"), Path())
        top = parse_yaml(read_text(path, MAX_BYTES), str(path))
        if not isinstance(top.value, dict):
            raise InputError(f"{top.where}: a rack file holds keys; the smallest is `servers: 8`")
        return cls(top, path.resolve().parent)

    @classmethod
    def of_rack(cls, rack: Rack) -> "Description":
        """Find what built `rack`. Any change made since with `dataclasses.replace` is kept."""
        if not isinstance(rack.description, Description):
            raise InputError("this rack did not come from load_rack; load it with that")
        first = rack.description.build()
        names = [each.name for each in fields(rack) if each.compare]
        edits = {n: getattr(rack, n) for n in names if getattr(rack, n) != getattr(first, n)}
        return replace(rack.description, edits={**rack.description.edits, **edits})

    def build(self) -> Rack:
        """Check the keys and make the rack. Raises `InputError`, naming the line or flag."""
        given = RACK.parse(Node(dict(self.overrides), self.written.where), "the rack")
        values = RACK.parse(self.written, "the rack")
        rack = build_rack(values, given, self.folder, self.hints)
        if self.hints and not any(each.workload.reading for each in rack.traffic):
            raise InputError(
                f"--workload-{min(self.hints)} describes a file; name one with --workload"
            )
        return replace(rack, description=self, **self.edits)  # type: ignore[arg-type]

    def without(self, keys: Iterable[str]) -> "Description":
        """Leave out some top-level keys, so that they take their defaults."""
        keys = set(keys)
        written = Node(_less(_keys_of(self.written), keys), self.written.where)
        return replace(self, written=written, overrides=_less(self.overrides, keys))

    def with_keys(self, changes: Mapping[str, Node]) -> "Description":
        """Set keys, each named by its path: `k`, `scheduler.quantum` or `servers.s1.speed`.

        In a list, a path picks an item by its name or its number from 1. If it picks none, as
        `traffic.packets` does, every item is changed.
        """
        named = {full_name(key): value for key, value in changes.items()}
        self._check_unedited(named)
        top_level = {key: value for key, value in named.items() if "." not in key}
        changed = replace(self, overrides={**_less(self.overrides, top_level), **top_level})
        # A new discipline brings its own quantum, so it goes before any that is given with it.
        for key in sorted(named, key=lambda key: (key.count("."), key != "scheduler.discipline")):
            if key not in top_level:
                changed = changed._with_inner_key(key.split("."), named[key])
        return changed

    def _check_unedited(self, changes: Mapping[str, Node]) -> None:
        for key, value in changes.items():
            head = key.partition(".")[0]
            if {head, f"{head}_us"} & self.edits.keys():
                raise value.error(
                    f"this rack's {head} was changed after it was loaded; "
                    "pass that change to load_rack instead"
                )

    def _with_inner_key(self, path: Sequence[str], value: Node) -> "Description":
        head = path[0]
        written = _keys_of(self.written)
        old = _find(self.overrides, head) or _find(written, head)
        if head == "servers" and _find(self.overrides, "workers"):
            # That override would win over the one server's own, so each takes it as its own.
            return self._with_workers_spelt_out(value.where)._with_inner_key(path, value)
        if head == "servers" or (head == "traffic" and old is None):
            old = self._spelt_out(head, value.where)
        elif head == "traffic" and old and isinstance(old.value, str):
            old = Node([old], old.where)
        new = _with(old, head, path[1:], value)
        if _find(self.overrides, head):
            return replace(self, overrides={**_less(self.overrides, [head]), head: new})
        return replace(
            self, written=Node({**_less(written, [head]), head: new}, self.written.where)
        )

    def _with_workers_spelt_out(self, where: str) -> "Description":
        servers = self.build().servers
        changed = replace(self, overrides=_less(self.overrides, ["workers"]))
        for number, server in enumerate(servers, 1):
            workers = Node(str(server.workers), where)
            changed = changed._with_inner_key(["servers", str(number), "workers"], workers)
        return changed

    def _spelt_out(self, key: str, where: str) -> Node:
        """A list with an item for each server or class, where the file leaves them to defaults."""

        def item(**keys: object) -> Node:
            return Node({name: Node(str(each), where) for name, each in keys.items()}, where)

        rack = self.build()
        if key == "traffic":
            if len(rack.traffic) == 1:
                return Node([item()], where)
            classes = [
                item(name=t.name, service=t.name, load=f"{t.load:.9f}") for t in rack.traffic
            ]
            return Node(classes, where)
        candidates = (_find(self.overrides, key), _find(_keys_of(self.written), key))
        listed = next((c.value for c in candidates if c and isinstance(c.value, list)), [])
        servers = [
            _with(each, key, ["name"], Node(server.name, each.where))
            for each, server in zip(
                [*listed, *[item()] * len(rack.servers)], rack.servers, strict=False
            )
        ]
        return Node(servers, where)


def _keys_of(node: Node) -> dict[str, Node]:
    return node.value if isinstance(node.value, dict) else {}


def _find(keys: Mapping[str, Node], wanted: str) -> Node | None:
    return next((each for key, each in keys.items() if canonical(key) == canonical(wanted)), None)


def _less(keys: Mapping[str, Node], unwanted: Iterable[str]) -> dict[str, Node]:
    dropped = set(map(canonical, unwanted))
    return {key: each for key, each in keys.items() if canonical(key) not in dropped}


def _with(node: Node | None, key: str, path: Sequence[str], value: Node) -> Node:
    """`node`, which is the value of `key`, with `value` put at `path` inside it."""
    if not path:
        return value
    if node is None:
        node = Node({}, value.where)
    if isinstance(node.value, list):
        return _with_in_list(node.value, key, path, value, node.where)
    if isinstance(node.value, str):  # A bare word stands for one key of a section.
        word = "workload" if key == "traffic" else "name"
        node = as_keys(node) if key == "arrivals" else Node({word: node}, node.where)
    keys, inner = _keys_of(node), path[0]
    new = _with(_find(keys, inner), canonical(inner), path[1:], value)
    is_whole_value = len(path) == 1 or canonical(inner) == "arrivals"
    outdated = _outdated_by(key, canonical(inner), new, keys) if is_whole_value else []
    return Node({**_less(keys, [inner, *outdated]), inner: new}, node.where)


def _with_in_list(
    items: list[Node], key: str, path: Sequence[str], value: Node, where: str
) -> Node:
    names = [_find(_keys_of(item), "name") for item in items]
    labels = [str(name.value).lower() if name else "" for name in names]
    wanted = path[0].lower()
    if wanted in labels:
        chosen, path = {labels.index(wanted)}, path[1:]
    elif wanted.isdigit() and 1 <= int(wanted) <= len(items):
        chosen, path = {int(wanted) - 1}, path[1:]
    elif len(path) == 1 or wanted == "arrivals":
        chosen = set(range(len(items)))
    else:
        known = (label or str(number) for number, label in enumerate(labels, 1))
        raise value.error(unknown_name(f"item of {key}", path[0], known))
    changed = [
        _with(item, key, path, value) if n in chosen else item for n, item in enumerate(items)
    ]
    return Node(changed, where)


def _outdated_by(section: str, key: str, value: Node, old: Mapping[str, Node]) -> list[str]:
    """The keys of a section that were chosen to go with the old value of `key`."""
    if (section, key) == ("traffic", "workload"):
        return list(HINTS)
    if (section, key) == ("traffic", "arrivals") and decides_load(value):
        return ["load"]
    if (section, key) == ("scheduler", "discipline"):
        before = _find(old, key)
        same = canonical(str(value.value)) == canonical(str(before.value) if before else "preempt")
        return [] if same else ["quantum"]
    return []
