"""Carries known values forward through the IR, and drops the branches that they rule out."""

from dataclasses import replace

from racksched.compiler import ir
from racksched.compiler import operations as ops

Known = dict[ir.Var, ir.Const]


def substitute(value: ir.Expr, known: Known) -> ir.Expr:
    if isinstance(value, ir.Op):
        # Whole words of a header sum faster than what is left between known fields.
        operands = [
            each if value.name == "sum16" else substitute(each, known) for each in value.operands
        ]
        return ops.remake(value, operands)
    return known.get(value, value) if isinstance(value, ir.Var) else value


def implied_by(condition: ir.Expr) -> Known:
    if not isinstance(condition, ir.Op):
        return {}
    if condition.name == "&&":
        return {v: c for each in condition.operands for v, c in implied_by(each).items()}
    left, right = condition.operands[0], condition.operands[-1]
    equal = condition.name == "==" and isinstance(left, ir.Var) and isinstance(right, ir.Const)
    return {left: right} if equal else {}  # type: ignore[dict-item]


def live_branches(statement: ir.If, known: Known) -> list[tuple[ir.Expr, ir.Body]]:
    """Those that can still run. The last one's condition is true."""
    live = []
    for condition, body in [*statement.branches, (ops.TRUE, statement.otherwise)]:
        if (test := substitute(condition, known)) != ops.FALSE:
            live.append((test, body))
        if test == ops.TRUE:
            break
    return live


def step(statement: ir.Statement, known: Known) -> ir.Statement:
    """A statement that holds no others, simplified. `known` moves past it."""
    match statement:
        case ir.Assign(target, value):
            statement = ir.Assign(target, substitute(value, known))
        case ir.Lookup():
            statement = replace(statement, keys=[substitute(k, known) for k in statement.keys])
        case ir.Store(register, index, values):
            given = [substitute(each, known) for each in values]
            statement = ir.Store(register, substitute(index, known), given)
        case ir.Load() | ir.Count():
            statement = replace(statement, index=substitute(statement.index, known))
    for variable in ir.writes(statement):
        known.pop(variable, None)
        if isinstance(statement, ir.Clear):
            known[variable] = ir.Const(0, variable.width)
        elif isinstance(statement, ir.Assign) and isinstance(statement.value, ir.Const):
            known[variable] = statement.value
    return statement


def _shared(ways: list[Known]) -> Known | None:
    if not ways:
        return None
    shared = dict(ways[0])
    for other in ways[1:]:
        # Most are the very same object, which is much quicker to see.
        shared = {v: c for v, c in shared.items() if (its := other.get(v)) is c or its == c}
    return shared


class Folder:
    """`seen` gets what is known wherever `watched` is written."""

    def __init__(self, watched: ir.Var) -> None:
        self.seen: list[Known] = []
        self._watched = watched

    def fold(
        self, body: ir.Body, known: Known, leaving: list[Known]
    ) -> tuple[ir.Body, Known | None]:
        """Also what is known at its end, or None if it always leaves, as `leaving` records."""
        made: ir.Body = []
        ways: list[Known] = []  # the ends of the last statement's branches
        for statement in body:
            after: Known | None = known
            if isinstance(statement, ir.Leave):
                leaving.append(known)
                return [*made, statement], None
            if isinstance(statement, ir.Block):
                ends: list[Known] = []
                inner, after = self.fold(statement.body, known, ends)
                made.append(replace(statement, body=inner))
                after = _shared(ends + ([] if after is None else [after]))
            elif isinstance(statement, ir.If):
                # A table's action is chosen by one statement, and run by the next.
                live = [
                    (test, arm)
                    for test, arm in live_branches(statement, known)
                    if not ways or any(substitute(test, way) != ops.FALSE for way in ways)
                ]
                arms = [self.fold(arm, known | implied_by(test), leaving) for test, arm in live]
                *branches, (_, last) = ((t, a) for (t, _), (a, _) in zip(live, arms, strict=True))
                made += [ir.If(branches, last)] if branches else last
                after = _shared(ways := [end for _, end in arms if end is not None])
            else:
                made.append(step(statement, known))
                if self._watched in ir.writes(statement):
                    self.seen.append(dict(known))
            if after is None:
                return made, None
            known, ways = after, ways if isinstance(statement, ir.If) else []
        return made, known
