"""The rack file's `parameters`: named values that a policy file reads with `parameter(name)`."""

import re
from contextlib import suppress

from racksched.base.units import parse_duration_us, parse_number
from racksched.errors import InputError, quoted
from racksched.model.rack import ParameterValue
from racksched.rackfile.kinds import Kind, Schema
from racksched.rackfile.nodes import Node, canonical

_WORD = r"[A-Za-z_][A-Za-z0-9_-]{0,62}"


class _Parameters(Kind):
    """Parses to (name, value) pairs in order of name."""

    def parse(self, node: Node, key: str) -> tuple[tuple[str, ParameterValue], ...]:
        if not isinstance(node.value, dict):
            raise node.error(f"{key} takes names and values; write it like {{threshold: 7}}")
        values = {}
        for name, item in node.value.items():
            if not re.fullmatch(_WORD, name):
                raise item.error(f"{quoted(name)} is no name; use letters, digits and '_'")
            values[canonical(name)] = _value(name, item)
        return tuple(sorted(values.items()))

    def schema(self) -> Schema:
        return {"type": "object", "additionalProperties": {"type": ["number", "string", "boolean"]}}


def _value(name: str, node: Node) -> ParameterValue:
    """A whole number stays whole, since P4 has no others. A duration becomes microseconds."""
    text = node.value.strip() if isinstance(node.value, str) else ""
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if re.fullmatch(r"(?i)0x[0-9a-f]{1,16}", text):
        return int(text, 16)
    for parse in (parse_number, parse_duration_us):
        with suppress(InputError):
            number = parse(text.removeprefix("-")) * (-1 if text.startswith("-") else 1)
            return int(number) if number.is_integer() else number
    if not re.fullmatch(_WORD, text):
        raise node.error(f"{name} takes one number, duration or word; write it like 7 or 50us")
    return text


PARAMETERS = _Parameters()
