"""YAML as a tree of untouched text with line numbers.

Scalars stay text until the schema says what they are, so YAML's guesses (`no` is false, `010` is
eight, `10:20:30` is base 60) never apply.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import yaml

from racksched.errors import InputError, quoted

MAX_DEPTH = 16
MAX_NODES = 50_000
_CONTROL = yaml.reader.Reader.NON_PRINTABLE
_Loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


@dataclass(frozen=True)
class Node:
    """A piece of YAML, and `where` it stands, as file:line."""

    value: "str | list[Node] | dict[str, Node]"
    where: str
    verbatim: str = ""  # a quoted value, with any white space round it

    def error(self, message: str) -> InputError:
        """An error that points at this node's line."""
        return InputError(f"{self.where}: {message}")


def from_python(value: object, where: str) -> Node:
    """Make a node of a keyword argument's value, so that it is checked as a file's would be."""
    if isinstance(value, Mapping):
        return Node({str(key): from_python(item, where) for key, item in value.items()}, where)
    if isinstance(value, list | tuple):
        return Node([from_python(item, where) for item in value], where)
    text = "" if value is None else str(value)
    return Node(text, where, text)


def parse_yaml(text: str, name: str) -> Node:
    """Parse one YAML document from the file called `name`. Raises InputError with the line."""
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise InputError(f"{name}:{line}: holds control characters; save it as plain text")
    try:
        return _Tree(yaml.parse(_without_tabs(text, name), Loader=_Loader), name).document()
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(
            f"{name}:{line}: not valid YAML ({error.problem}); "
            "check the indentation, brackets and quotes"
        ) from None


def _without_tabs(text: str, name: str) -> str:
    """Turn tabs into spaces. If both indent, a tab's width would be a guess, so that is refused."""
    lines = text.split("\n")
    indents = [
        (number, line[: len(line) - len(line.lstrip())])
        for number, line in enumerate(lines, 1)
        if line.strip() and not line.lstrip().startswith("#")
    ]
    tabbed = [number for number, indent in indents if "\t" in indent]
    if tabbed and any(indent.startswith(" ") for _, indent in indents):
        raise InputError(f"{name}:{tabbed[0]}: indented with tabs and spaces; use only spaces")
    return text.replace("\t", "  ")


class _Tree:
    """Builds nodes from PyYAML's events, with limits on depth and on what aliases expand to."""

    def __init__(self, events: Iterator[Any], name: str) -> None:
        self._events = events
        self._name = name
        self._anchors: dict[str, tuple[Node, int]] = {}
        self._count = 0

    def document(self) -> Node:
        next(self._events)
        if isinstance(next(self._events), yaml.StreamEndEvent):
            raise InputError(f"{self._name}:1: the file is empty; the smallest is `servers: 8`")
        root = self._node(next(self._events), 0)
        next(self._events)
        after = next(self._events)
        if not isinstance(after, yaml.StreamEndEvent) and self._node(next(self._events), 0).value:
            raise InputError(f"{self._where(after)}: a second document; keep one rack to a file")
        return root

    def _where(self, event: Any) -> str:
        return f"{self._name}:{event.start_mark.line + 1}"

    def _grow(self, nodes: int, where: str) -> None:
        self._count += nodes
        if self._count > MAX_NODES:
            raise InputError(f"{where}: over {MAX_NODES} values once aliases expand; use fewer")

    def _node(self, event: Any, depth: int) -> Node:
        where = self._where(event)
        if depth > MAX_DEPTH:
            raise InputError(f"{where}: nested more than {MAX_DEPTH} deep; check the brackets")
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise InputError(f"{where}: no anchor &{event.anchor} ends above; define it first")
            node, size = self._anchors[event.anchor]
            self._grow(size, where)
            return node
        before = self._count
        self._grow(1, where)
        if isinstance(event, yaml.ScalarEvent):
            node = Node(event.value.strip(), where, event.value if event.style else "")
        elif isinstance(event, yaml.SequenceStartEvent):
            node = Node(list(self._children(depth)), where)
        else:
            node = Node(_pairs(list(self._children(depth))), where)
        if event.anchor:
            self._anchors[event.anchor] = node, self._count - before
        return node

    def _children(self, depth: int) -> Iterator[Node]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield self._node(event, depth + 1)


def canonical(word: str) -> str:
    """One spelling for `Req Table`, `req-table` and `req_table`."""
    return re.sub(r"[\s-]+", "_", word.strip().lower())


def _pairs(children: list[Node]) -> dict[str, Node]:
    """Pair keys with values. A repeated key is refused, and `<<` merges in another mapping."""
    own: dict[str, Node] = {}
    merged: dict[str, Node] = {}
    seen: dict[str, str] = {}
    for key, value in zip(children[::2], children[1::2], strict=True):
        if not isinstance(key.value, str):
            raise key.error("a key must be a word; check the brackets")
        if key.value == "<<" and isinstance(value.value, dict):
            merged = value.value | merged
            continue
        if (word := canonical(key.value)) in seen:
            raise key.error(f"{quoted(key.value)} is already set at {seen[word]}; keep one")
        seen[word] = key.where
        own[key.value] = Node(value.value, key.where, value.verbatim)
    return {key: value for key, value in merged.items() if canonical(key) not in seen} | own
