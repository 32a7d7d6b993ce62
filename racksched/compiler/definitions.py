"""Traces a variable back to where its value came from.

Inlining leaves many variables that are assigned once and only pass a value on, such as an action's
parameters. Seeing through them tells whether an index is a constant, and whether two are the same.
"""

from collections import Counter
from collections.abc import Mapping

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
