"""Turns the record of one packet into steps that a person can follow.

The program knows servers by number and lines by generated file. A step names the server, and
points at the template that its reader would edit.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from ipaddress import IPv4Address
from typing import Any

from racksched.base.textfile import read_text
from racksched.codegen.contract import PROGRAM_PREFIX, Event
from racksched.codegen.plan import MAX_TEMPLATE_BYTES, SERVER_BITS, template_of
from racksched.compiler import ir
from racksched.compiler.back.tracing import Happening
from racksched.model.rack import Rack

_EVENT_COUNTER = PROGRAM_PREFIX + "forward.events"
_LARGEST_DECIMAL = 1 << 32


@dataclass(frozen=True)
class Step:
    """One thing that a packet did. `depth` counts the controls and actions around it."""

    kind: str  # parser, control, action, table, read, write, count, random, clock or branch
    name: str
    text: str
    where: str  # a template's file and line
    depth: int
    facts: dict[str, Any] = field(default_factory=dict)


class Narrator:
    """Describes the packets of one program. `lines` maps its own lines to its templates'."""

    def __init__(self, rack: Rack, servers: Mapping[int, str], lines: Mapping[str, str]) -> None:
        self._servers, self._lines = servers, lines
        own = template_of(rack)
        self._policy_lines = read_text(own, MAX_TEMPLATE_BYTES).split("\n") if own else []

    def steps(self, happenings: Sequence[Happening]) -> list[Step]:
        """Return a step for each happening that is worth a line."""
        return [step for index in range(len(happenings)) for step in self._step(happenings, index)]

    def event(self, happenings: Sequence[Happening]) -> str | None:
        """The last event under which the program counted the packet."""
        for statement, _, values in reversed(happenings):
            if isinstance(statement, ir.Count) and statement.counter.name == _EVENT_COUNTER:
                return Event(values[0]).name.lower()
        return None

    def reasons(self, steps: Sequence[Step]) -> list[str]:
        """Sum up how a new request's server was chosen."""
        tables = {step.name: step.facts for step in steps if step.kind == "table"}
        reads = [s.facts for s in steps if s.kind == "read" and s.name.endswith(".loads")]
        loads = {each["server"]: each["value"] for each in reads}
        reasons = []
        if (sample := tables.get("load_table.sample")) and sample["hit"]:
            candidates = (
                f"{name} (load {loads[name]})" if name in loads else str(name)
                for name in sample["arguments"].values()
            )
            reasons.append(f"Its candidates were {', '.join(candidates)}.")
        if sample and (hint := tables.get("hint.active")):
            who = "The policy" if self._policy_lines else "The hint"
            verdict = "which comes before any candidate" if hint["hit"] else "which takes no hints"
            reasons.append(f"{who} named {hint['keys']['server']}, {verdict}.")
        elif sample and any(step.name == "hint.policy" for step in steps):
            reasons.append("The policy named no server, so the least loaded candidate was taken.")
        return reasons

    def _step(self, happenings: Sequence[Happening], index: int) -> Iterator[Step]:
        statement, blocks, values = happenings[index]
        depth, where = len(blocks), self._place(blocks[-1].where) if blocks else ""
        match statement:
            case ir.Block(kind="state"):
                pass  # The parser's step lists its states.
            case ir.Block(kind="parser"):
                states = _states(happenings[index + 1 :])
                text, facts = " > ".join(states), {"states": states}
                yield Step(
                    "parser", statement.name, text, self._place(statement.where), depth, facts
                )
            case ir.Block(kind="action") if index and _chose(happenings[index - 1], statement):
                pass  # The table's step names it.
            case ir.Block():
                name = _short(statement.name)
                own_name = name.rpartition(".")[2] if blocks else name
                yield Step(statement.kind, name, own_name, self._place(statement.where), depth)
            case ir.If():
                yield from self._branch(statement, values[0], depth)
            case ir.Lookup():
                keys, hit, row = values
                yield self._table(statement, keys, hit, row, depth)
            case ir.Load() | ir.Store():
                yield self._register(statement, values, where, depth)
            case ir.Count():
                name = _short(statement.counter.name)
                text = f"{name}[{values[0]}]"
                yield Step("count", name, text, where, depth, {"index": values[0]})
            case ir.Clock():
                yield Step("clock", "", f"{values[0]} µs", where, depth, {"value": values[0]})
            case ir.Random():
                yield Step("random", "", str(values[0]), where, depth, {"value": values[0]})

    def _place(self, where: str) -> str:
        return self._lines.get(where, where)

    def _branch(self, statement: ir.If, position: int, depth: int) -> Iterator[Step]:
        """Only the user's own branches are shown, since they would be lost among all of ours."""
        taken = position < len(statement.wheres)
        where = statement.wheres[position if taken else -1]
        if self._policy_lines and where not in self._lines:
            line = int(where.rpartition(":")[2])
            source = "".join(self._policy_lines[line - 1 : line]).strip("} \t").removesuffix(" {")
            text = f"{'true' if taken else 'false'}: {source}"
            yield Step("branch", "", text, where, depth, {"taken": taken})

    def _table(
        self, lookup: ir.Lookup, keys: Sequence[int], hit: bool, row: Sequence[int], depth: int
    ) -> Step:
        table, name = lookup.table, _short(lookup.table.name)
        action = table.actions[row[0]]
        given = self._named(table.keys, keys)
        arguments = self._named(action.parameters, row[1:])
        called = action.name.rpartition(".")[2]
        text = (
            f"{name}({_listed(given)}) {'hit' if hit else 'missed'}: {called}({_listed(arguments)})"
        )
        facts = {"keys": given, "hit": bool(hit), "action": called, "arguments": arguments}
        return Step("table", name, text, self._place(table.where), depth, facts)

    def _register(
        self, statement: ir.Load | ir.Store, values: Sequence[Any], where: str, depth: int
    ) -> Step:
        name = _short(statement.register.name)
        index, before, *after = values
        facts: dict[str, Any] = {"index": index, "value": _cell(after[0] if after else before)}
        cell = f"{name}[{index}]"
        if name.endswith(".loads"):
            facts["server"] = self._servers.get(index % (1 << SERVER_BITS))
            cell += f" ({facts['server']})" if facts["server"] else ""
        if after:
            facts["was"] = _cell(before)
        text = f"{cell} = {_shown(facts['value'])}"
        if before is None:
            text = f"{cell}, which is past the register's end"
        elif after:
            text += (
                ", as it was" if facts["was"] == facts["value"] else f", was {_shown(facts['was'])}"
            )
        return Step("write" if after else "read", name, text, where, depth, facts)

    def _named(self, fields: Sequence[tuple[str, int]], values: Sequence[int]) -> dict[str, Any]:
        """Values by their names, with servers and addresses as people write them."""
        named: dict[str, Any] = {}
        for (full_name, width), value in zip(fields, values, strict=False):
            name = full_name.rpartition(".")[2]
            named[name] = value
            if re.fullmatch(r"server(_\d+)?|sender", name):
                named[name] = self._servers.get(value, value)
            elif width == 48:
                named[name] = value.to_bytes(6).hex(":")
            elif width == 32 and re.search("address|anycast|src|dst|source|destination", name):
                named[name] = str(IPv4Address(value))
        return named


def _short(name: str) -> str:
    return name.removeprefix(PROGRAM_PREFIX)


def _chose(happening: Happening, action: ir.Block) -> bool:
    """Whether `happening` is the lookup of a table that then ran `action`."""
    statement, _, values = happening
    if not isinstance(statement, ir.Lookup):
        return False
    position: int = values[2][0]
    return statement.table.actions[position].name == action.name


def _states(following: Sequence[Happening]) -> list[str]:
    """The states of the parser that has just been entered."""
    states = []
    for statement, blocks, _ in following:
        if not blocks:
            break
        if isinstance(statement, ir.Block) and statement.kind == "state":
            states.append(statement.name.removeprefix("parse_"))
    return states


def _listed(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={value}" for name, value in values.items())


def _cell(values: Sequence[int] | None) -> int | None:
    """A cell of v1model is one field of plain bits."""
    return None if values is None else values[0]


def _shown(value: int | None) -> str:
    """A wide cell packs several fields, which hexadecimal keeps apart."""
    return str(value) if value is None or value < _LARGEST_DECIMAL else f"{value:#x}"
