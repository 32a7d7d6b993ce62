"""The kinds of value that a rack file's keys take, such as a number, a duration or a list.

`schema.py` gives each key a kind. A kind turns YAML text into a checked value, and describes itself
as JSON Schema, so that the parser and an editor's completion cannot disagree.
"""

import ipaddress
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from racksched.base.units import parse_duration_us, parse_number
from racksched.errors import InputError, quoted, unknown_name
from racksched.rackfile.nodes import Node, canonical

Schema = dict[str, Any]
_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^(]*\))")


class Kind(ABC):
    """A kind of value."""

    @abstractmethod
    def parse(self, node: Node, key: str) -> Any:
        """Return the node's value. Raises InputError at the node's line, naming `key`."""

    @abstractmethod
    def schema(self) -> Schema:
        """Describe what `parse` accepts, as JSON Schema."""


class Values(dict[str, Any]):
    """A parsed section, which remembers where each key was set."""

    def __init__(self, where: str = "") -> None:
        super().__init__()
        self.where = where
        self.sources: dict[str, str] = {}

    def error(self, key: str, message: str) -> InputError:
        """An error that points at the line of `key`, or at this section if the key is not set."""
        return InputError(f"{self.sources.get(key, self.where)}: {message}")

    def section(self, key: str) -> "Values":
        """The nested section under `key`, which is empty if the file leaves it out."""
        found: Values = self.get(key, Values(self.where))
        return found


@dataclass(frozen=True)
class Scalar(Kind):
    """One value, which `convert` makes from text, raising InputError if it cannot."""

    convert: Callable[[str], Any]
    described: Schema

    def parse(self, node: Node, key: str) -> Any:
        """Return the converted text."""
        if not isinstance(node.value, str):
            raise node.error(f"{key} takes one value, not a list or keys; check the line's layout")
        try:
            return self.convert(node.value.strip())
        except InputError as error:
            raise node.error(f"{key}: {error}") from None

    def schema(self) -> Schema:
        """Return the description that was given."""
        return self.described


def integer(low: int, high: int) -> Scalar:
    """A whole number from `low` to `high`. A trailing k multiplies it by 1024."""

    def convert(text: str) -> int:
        match = re.fullmatch(r"\+?([0-9]{1,12})(?:\.0+)?\s*(k?)", text.lower().replace("_", ""))
        if not match:
            raise InputError(f"{quoted(text)} is not a whole number; use {low} to {high}")
        value = int(match[1]) * (1024 if match[2] else 1)
        if not low <= value <= high:
            raise InputError(f"{value} is out of range; use {low} to {high}")
        return value

    return Scalar(convert, {"type": "integer", "minimum": low, "maximum": high})


def number(low: float, high: float) -> Scalar:
    """A number from `low` to `high`."""

    def convert(text: str) -> float:
        value = parse_number(text)
        if not low <= value <= high:
            raise InputError(f"{value:g} is out of range; use {low:g} to {high:g}")
        return value

    return Scalar(convert, {"type": "number", "minimum": low, "maximum": high})


def _duration(bare_unit: str | None, low: str, high: str, microseconds_per_unit: float) -> Scalar:
    def convert(text: str) -> float:
        # Zero is zero in any unit.
        value = parse_duration_us(text, "s" if text == "0" else bare_unit)
        if not parse_duration_us(low) <= value <= parse_duration_us(high):
            raise InputError(f"{quoted(text)} is out of range; use {low} to {high}")
        return value / microseconds_per_unit

    takes_numbers = bare_unit or not parse_duration_us(low)
    return Scalar(convert, {"type": ["string", "number"] if takes_numbers else "string"})


def microseconds(low: str = "1us") -> Scalar:
    """A duration from `low` to a minute, in microseconds, which is also a bare number's unit."""
    return _duration("us", low, "60s", 1)


def seconds(bare_unit: str | None = None, low: str = "1ms") -> Scalar:
    """A duration from `low` to a day, in seconds. With no `bare_unit`, the unit is required."""
    return _duration(bare_unit, low, "1440min", 1e6)


def choice(options: Sequence[str]) -> Scalar:
    """One of `options`, in any letter case, and with - and _ alike."""

    def convert(text: str) -> str:
        for option in options:
            if canonical(option) == canonical(text):
                return option
        raise InputError(unknown_name("value", text, options))

    return Scalar(convert, {"enum": list(options)})


def one_of(*options: int) -> Scalar:
    """One of a few whole numbers."""

    def convert(text: str) -> int:
        return int(choice([str(option) for option in options]).convert(text))

    return Scalar(convert, {"enum": list(options)})


def matching(pattern: str, remedy: str) -> Scalar:
    """Text that matches `pattern` as a whole. `remedy` ends the error for any other."""

    def convert(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise InputError(f"{quoted(text)} is not valid; {remedy}")
        return text

    return Scalar(convert, {"type": "string", "pattern": f"^{pattern}$"})


def _address(text: str) -> str:
    try:
        address = ipaddress.IPv4Address(text)
    except ValueError:
        raise InputError(
            f"{quoted(text)} is not an IPv4 address; write it like 10.0.1.1, with no leading zeros"
        ) from None
    if address.is_multicast or address.is_unspecified or address.is_reserved:
        raise InputError(f"no host can have {text}; use a unicast address")
    return str(address)


def _mac(text: str) -> str:
    digits = re.sub(r"[:.-]", "", text.lower())
    # The lowest bit of the first byte marks a multicast address.
    if not re.fullmatch(r"[0-9a-f]{12}", digits) or int(digits[:2], 16) & 1:
        raise InputError(f"{quoted(text)} is no unicast MAC; write it like 02:00:00:00:01:01")
    return ":".join(digits[index : index + 2] for index in range(0, 12, 2))


def _port(text: str) -> str:
    match = re.fullmatch(r"([0-9]{1,3})(?:\s*/\s*([0-7]))?", text)
    if not match or not 1 <= int(match[1]) <= 500:
        raise InputError(
            f"{quoted(text)} is not a port; use 1 to 500, or a front panel's 3/1. "
            "This is the switch's port, and a UDP or TCP port is `l4_port`"
        )
    return f"{int(match[1])}/{match[2]}" if match[2] not in (None, "0") else str(int(match[1]))


def _boolean(text: str) -> bool:
    if text.lower() not in ("true", "yes", "on", "false", "no", "off"):
        raise InputError(f"{quoted(text)} is neither true nor false; write one of those")
    return text.lower() in ("true", "yes", "on")


BOOLEAN = Scalar(_boolean, {"type": "boolean"})
ADDRESS = Scalar(_address, {"type": "string", "format": "ipv4"})
MAC = Scalar(_mac, {"type": "string"})
PORT = Scalar(_port, {"type": ["integer", "string"]})
L4_PORT = integer(1, 65535)
FUNCTION = matching(
    r"[^:\x00-\x1f]{1,200}:[A-Za-z_][A-Za-z0-9_]*", "write file.py:function or file.c:function"
)
TEXT = matching(r"[^\x00-\x1f]{1,255}", "give one line of at most 255 characters")
# Names take so few characters that none needs quoting in P4, shells, spreadsheets or metrics.
NAME = matching(
    r"[A-Za-z0-9][A-Za-z0-9_.-]{0,62}",
    "use up to 63 of A-Z, a-z, 0-9, '_', '.' and '-', starting with a letter or digit",
)


@dataclass(frozen=True)
class Section(Kind):
    """Fixed keys, each with its kind and its help. A bare word is a `workload`, or a `name`."""

    keys: dict[str, tuple[Kind, str]]

    def parse(self, node: Node, key: str) -> Values:
        """Return the values of the keys that are set. An unknown or empty key is an error."""
        items = node.value
        if isinstance(items, str) and "name" in self.keys:
            items = {"workload" if "workload" in self.keys else "name": node}
        if not isinstance(items, dict):
            raise node.error(f"{key} takes keys; choose from {', '.join(self.keys)}")
        values = Values(node.where)
        # A newer format's keys are not misspellings, so its version is judged first.
        for written, item in sorted(items.items(), key=lambda pair: pair[0] != "version"):
            word = canonical(written)
            if word not in self.keys:
                raise item.error(unknown_name("key", written, self.keys))
            if item.value == "" and not item.verbatim:
                raise item.error(f"{word} has no value; give one or remove it")
            values[word] = self.keys[word][0].parse(item, word)
            values.sources[word] = item.where
        return values

    def schema(self) -> Schema:
        """Describe an object with these keys and no others."""
        properties = {
            word: kind.schema() | {"description": meaning}
            for word, (kind, meaning) in self.keys.items()
        }
        types = ["object", "string"] if "name" in self.keys else "object"
        return {"type": types, "properties": properties, "additionalProperties": False}


@dataclass(frozen=True)
class Many(Kind):
    """A list of up to `most` items. On one line, commas may separate them."""

    item: Kind
    most: int

    def parse(self, node: Node, key: str) -> list[Any]:
        """Return the items' values."""
        items = node.value
        if isinstance(items, str):
            items = [Node(part, node.where) for part in _COMMA_OUTSIDE_BRACKETS.split(items)]
        if not isinstance(items, list):
            raise node.error(f"{key} takes a list; start each item with '- '")
        if not 1 <= len(items) <= self.most:
            raise node.error(f"{key} lists {len(items)} items; give 1 to {self.most}")
        return [self.item.parse(item, key) for item in items]

    def schema(self) -> Schema:
        """Describe a list, or a lone item where that is a single value."""
        items = self.item.schema()
        listed = {"type": "array", "items": items, "minItems": 1, "maxItems": self.most}
        return {"anyOf": [listed, items]} if isinstance(self.item, Scalar) else listed


@dataclass(frozen=True)
class Hosts(Kind):
    """A count, or a list that describes each host."""

    item: Section
    most: int

    def parse(self, node: Node, key: str) -> int | list[Any]:
        """Return the count, or the hosts' values."""
        if isinstance(node.value, str):
            return int(integer(1, self.most).parse(node, key))
        return Many(self.item, self.most).parse(node, key)

    def schema(self) -> Schema:
        """Describe both forms."""
        return {"anyOf": [integer(1, self.most).schema(), Many(self.item, self.most).schema()]}
