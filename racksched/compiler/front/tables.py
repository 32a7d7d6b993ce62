"""Lowers match-action tables.

Applying one becomes an `ir.Lookup`, or plain conditions if its entries are constant, and then an
`if` that runs the chosen action.
"""

import re
from dataclasses import dataclass
from itertools import groupby

from racksched.compiler import ir
from racksched.compiler import operations as ops
from racksched.compiler import syntax as ast
from racksched.compiler.front import patterns, types
from racksched.compiler.front.calls import Argument, Routine, evaluate_arguments, ordered
from racksched.compiler.front.expressions import constant, evaluate, evaluate_all, resolve
from racksched.compiler.front.statements import constant_of
from racksched.compiler.front.values import (
    ActionRun,
    Function,
    Object,
    Scalar,
    Scope,
    arguments,
    boolean,
    expect,
)
from racksched.compiler.source import P4Error, unsupported
from racksched.compiler.state import ActionInfo, Match, Row, TableInfo

_USUAL_SIZE = 1024
_MAX_SIZE = 1 << 22
_FORMS = {
    "exact": ("==",),
    "optional": ("==", "_"),
    "lpm": ("==", "_", "&&&"),
    "ternary": ("==", "_", "&&&"),
    "range": ("==", "_", ".."),
}


@dataclass
class _Action:
    routine: Routine
    listed: ast.Call  # gives the parameters that have a direction
    supplied: list[tuple[str, types.ScalarType]]  # the rest, which entries give
    info: ActionInfo


def _shape(node: ast.Node) -> str:
    """The same for two that differ only in their lines."""
    return re.sub(r"where='[^']*'", "", repr(node))


class Table:
    """A table's declaration, checked. Raises a P4Error if it is wrong or not supported."""

    def __init__(self, node: ast.Table, scope: Scope) -> None:
        self._node, self._scope = node, scope.frozen()
        self._actions = [self._action(call, annotations) for call, annotations in node.actions]
        no_action = ast.Call(node.where, ast.Name(node.where, ".NoAction"), [])
        if node.default is None and self._position(no_action) is None:
            self._actions.append(self._action(no_action, {"defaultonly": []}))
        if len({action.info.name for action in self._actions}) < len(self._actions):
            raise P4Error(node.where, f"{node.name} lists an action twice")
        with scope.code.rehearsal():
            keys = self._keys()
        size = constant(node.size, scope) if node.size else _USUAL_SIZE
        if not 0 < size <= _MAX_SIZE:
            raise unsupported(node.where, f"a size that is not from 1 to {_MAX_SIZE}")
        kinds = tuple(key.match for key in node.keys)
        for key in node.keys:
            if key.match not in _FORMS:
                raise unsupported(key.where, f"the match kind {key.match}")
        if node.entries is None and kinds != ("lpm",) and set(kinds) - {"exact"}:
            raise unsupported(node.where, "keys but all exact or one lpm, without const entries")
        self._info = TableInfo(
            name=scope.claim(node),
            keys=tuple((k.name, v.bits.width) for k, v in zip(node.keys, keys, strict=True)),
            matches=kinds,
            actions=tuple(action.info for action in self._actions),
            size=size,
            initial_default=self._row(node.default or no_action, "tableonly"),
            default_is_const=node.default_is_const,
            entries=None if node.entries is None else self._entries(node.entries, keys),
            where=node.where,
            user_annotation="".join(node.annotations.get("user_annotation", ())),
        )

    def as_object(self) -> Object:
        """What the table's name stands for: something with an `apply`."""
        return Object("a table", {"apply": Function(self._apply)})

    def _keys(self) -> list[Scalar]:
        values = evaluate_all([key.value for key in self._node.keys], self._scope)
        pairs = zip(self._node.keys, values, strict=True)
        return [expect(value, Scalar, "a key with a width", key.where) for key, value in pairs]

    def _action(self, call: ast.Call, annotations: ast.Annotations) -> _Action:
        routine = evaluate(call.callee, self._scope)
        if not isinstance(routine, Routine) or routine.declaration.result:
            raise P4Error(call.where, "this is not an action")
        parameters = routine.declaration.parameters
        ordered(call, [each for each in parameters if each.kind])
        supplied, names = [], []
        for parameter in parameters[len(call.arguments) :]:
            kind = resolve(parameter.type, routine.home)
            if parameter.kind or not isinstance(kind, types.ScalarType):
                raise unsupported(parameter.where, "this among the parameters that an entry gives")
            supplied.append((parameter.name, kind))
            names.append((parameter.annotations.get("name") or [parameter.name])[0])
        info = ActionInfo(
            routine.home.claim(routine.declaration),
            tuple((name, kind.width) for name, (_, kind) in zip(names, supplied, strict=True)),
            "defaultonly" in annotations,
            "tableonly" in annotations,
        )
        return _Action(routine, call, supplied, info)

    def _position(self, call: ast.Call) -> int | None:
        routine = evaluate(call.callee, self._scope)
        return next((n for n, each in enumerate(self._actions) if each.routine is routine), None)

    def _row(self, call: ast.Call, barred: str) -> Row:
        if (position := self._position(call)) is None:
            raise P4Error(call.where, f"this is not one of {self._node.name}'s actions")
        action = self._actions[position]
        if action.info.table_only if barred == "tableonly" else action.info.default_only:
            raise P4Error(call.where, f"this action is marked @{barred}")
        given, row = ordered(call, action.routine.declaration.parameters), [position]
        directed = action.routine.declaration.parameters[: len(action.listed.arguments)]
        for name, listed in ordered(action.listed, directed).items():
            if _shape(given[name]) != _shape(listed):
                raise P4Error(call.where, f"{name} must be as it is in the table's list of actions")
        for name, kind in action.supplied:
            value = constant_of(kind, given[name], self._scope)
            assert isinstance(value, Scalar) and isinstance(value.bits, ir.Const)
            row.append(value.bits.value)
        return tuple(row)

    def _entries(
        self, entries: list[ast.Entry], keys: list[Scalar]
    ) -> tuple[tuple[tuple[Match, ...], Row], ...]:
        kinds = [key.match for key in self._node.keys]
        by_prefix = set(kinds) <= {"exact", "lpm"}
        ranked, seen = [], set()
        for number, entry in enumerate(entries, 1):
            wanted = []
            given = patterns.for_each_key(entry.patterns, len(keys), entry.where)
            for pattern, key, kind in zip(given, keys, kinds, strict=True):
                wanted.append(match := patterns.match_of(pattern, key, self._scope))
                rest = match.mask ^ ops.mask(key.bits.width)
                if pattern.form not in _FORMS[kind] or (kind == "lpm" and rest & rest + 1):
                    raise P4Error(pattern.where, f"this does not suit a key that is {kind}")
            rank = -sum(match.mask.bit_count() for match in wanted) if by_prefix else number
            if priority := entry.annotations.get("priority"):
                if by_prefix or not re.fullmatch("[0-9]+", priority[0]):
                    raise unsupported(entry.where, "this @priority")
                rank = int(priority[0][:9])
            if by_prefix and tuple(wanted) in seen:
                raise P4Error(entry.where, "an earlier entry has the same key")
            seen.add(tuple(wanted))
            ranked.append((rank, tuple(wanted), self._row(entry.action, "defaultonly")))
        return tuple(entry[1:] for entry in sorted(ranked, key=lambda entry: entry[0]))

    def _apply(self, call: ast.Call, caller: Scope) -> Object:
        arguments(call, 0)
        code, info, name = caller.code, self._info, self._node.name
        if caller.context.kind != "control":
            raise P4Error(call.where, "only a control's apply block can apply a table")
        if code.tables.setdefault(info.name, info) != info:
            raise P4Error(info.where, f"two tables are called {info.name}")
        lookup = ir.Lookup(
            info,
            [],
            code.variable(f"{name}.hit", 1),
            code.variable(f"{name}.action", 16),
            [[code.variable(n, kind.width) for n, kind in each.supplied] for each in self._actions],
        )
        keys = self._keys()
        if info.entries is None and keys:
            lookup.keys = [key.bits for key in keys]
            code.add(lookup)
        else:
            self._choose(lookup, keys)
        branches = []
        for position, action in enumerate(self._actions):
            with code.aside() as body:
                self._run(action, lookup.arguments[position], caller)
            if body:
                branches.append((ops.binary("==", lookup.action, position), body))
        code.branch(branches)
        return Object(
            "a table's result",
            {
                "hit": boolean(lookup.hit),
                "miss": boolean(ops.negate(lookup.hit)),
                "action_run": ActionRun(lookup.action, [each.routine for each in self._actions]),
            },
        )

    def _choose(self, lookup: ir.Lookup, keys: list[Scalar]) -> None:
        """Constant entries become conditions. Only a default that can change is looked up."""
        code, info = self._scope.code, self._info

        def take(row: Row, hit: bool) -> ir.Body:
            with code.aside() as body:
                targets = lookup.hit, lookup.action, *lookup.arguments[row[0]]
                for target, value in zip(targets, (hit, *row), strict=True):
                    code.assign(target, value)
            return body

        branches = [
            (ops.any_of([patterns.matches(keys, wanted) for wanted, _ in alike]), take(row, True))
            for row, alike in groupby(info.entries or (), key=lambda entry: entry[1])
        ]
        missed = take(info.initial_default, False) if info.default_is_const else [lookup]
        code.branch([*branches, (ops.TRUE, list(missed))])

    def _run(self, action: _Action, supplied: list[ir.Var], caller: Scope) -> None:
        directed = action.routine.declaration.parameters[: len(action.listed.arguments)]
        given = evaluate_arguments(action.listed, directed, self._scope)
        for (_, kind), variable in zip(action.supplied, supplied, strict=True):
            given.append(Argument(Scalar(kind, variable), action.listed.where, is_private=True))
        action.routine.run(given, caller)
