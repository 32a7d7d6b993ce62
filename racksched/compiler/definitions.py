"""Traces a variable back to where its value came from.

Inlining leaves many variables that are assigned once and only pass a value on, such as an action's
parameters. Seeing through them tells whether an index is a constant, and whether two are the same.
"""

from collections import Counter
from collections.abc import Iterator, Mapping

from racksched.compiler import ir
from racksched.compiler import operations as ops

Definitions = Mapping[ir.Var, ir.Expr]


def written_once(body: ir.Body) -> set[ir.Var]:
    """The variables that exactly one statement of `body` writes."""
    writes = Counter(variable for statement in ir.walk(body) for variable in ir.writes(statement))
    return {variable for variable, count in writes.items() if count == 1}


def definitions_in(body: ir.Body, candidates: set[ir.Var]) -> Definitions:
    """Gives the value of each of `candidates` that `body` sets to a constant or to others' bits.

    The candidates must be written only once. No value mentions a variable that has a definition.
    """
    found: dict[ir.Var, ir.Expr] = {}
    for statement in ir.walk(body):
        if isinstance(statement, ir.Assign) and statement.target in candidates:
            value = substitute(statement.value, found)
            if ops.is_wiring(value):
                found[statement.target] = value
    return found


def substitute(value: ir.Expr, definitions: Definitions) -> ir.Expr:
    """Replaces each variable that has a definition, and folds whatever becomes constant."""
    if isinstance(value, ir.Op):
        return ops.remake(value, [substitute(each, definitions) for each in value.operands])
    return definitions.get(value, value) if isinstance(value, ir.Var) else value


def reachable(body: ir.Body, definitions: Definitions) -> Iterator[ir.Statement]:
    """Every statement within `body`, but for those that a constant condition keeps from running."""
    waiting = body[::-1]
    while waiting:
        yield (statement := waiting.pop())
        if isinstance(statement, ir.Leave):
            return
        if isinstance(statement, ir.Block):
            yield from reachable(statement.body, definitions)
        elif isinstance(statement, ir.If):
            arms = _possible_arms(statement, definitions)
            if len(arms) == 1:
                waiting += arms[0][::-1]  # it is sure to run, so it may skip what follows
            else:
                for arm in arms:
                    yield from reachable(arm, definitions)


def _possible_arms(statement: ir.If, definitions: Definitions) -> list[ir.Body]:
    arms = []
    for condition, arm in [*statement.branches, (ops.TRUE, statement.otherwise)]:
        holds = substitute(condition, definitions)
        if holds != ops.FALSE:
            arms.append(arm)
        if holds == ops.TRUE:
            break
    return arms
