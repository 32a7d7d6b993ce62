"""Removes the statements whose results nothing reads, and the branches that this leaves empty."""

from dataclasses import replace

from racksched.compiler import ir

Live = frozenset[ir.Var]


def prune(program: ir.Program) -> ir.Program:
    """The program less whatever cannot affect the frame, its egress or the shared state."""
    results = {program.sends, program.egress, program.consumed}
    for present, header in program.emitted:
        results |= {present, *header.fields}
    return replace(program, body=prune_body(program.body, results))


def prune_body(body: ir.Body, results: set[ir.Var]) -> ir.Body:
    """The same for some statements, after which only the variables in `results` are read."""
    return _prune(body, frozenset(results), frozenset(results))[0]


def _prune(body: ir.Body, live: Live, on_leaving: Live) -> tuple[ir.Body, Live]:
    """Goes backwards from what is `live` at the end, and gives what is live at the start."""
    kept: ir.Body = []
    for statement in reversed(body):
        match statement:
            case ir.Leave():
                kept, live = [], on_leaving
            case ir.Block() | ir.Locked():
                inner, live = _prune(statement.body, live, live)
                while inner and isinstance(inner[-1], ir.Leave):
                    inner.pop()
                if not inner:
                    continue
                statement = replace(statement, body=inner)
                live |= ir.read_by(statement)
            case ir.If():
                arms = [_prune(each, live, on_leaving) for each in ir.bodies(statement)]
                *bodies, otherwise = (arm for arm, _ in arms)
                branches = [(c, b) for (c, _), b in zip(statement.branches, bodies, strict=True)]
                while branches and not (otherwise or branches[-1][1]):
                    branches.pop()
                if not branches:
                    continue
                statement = ir.If(branches, otherwise, statement.wheres)
                live = frozenset(ir.read_by(statement)).union(*(needs for _, needs in arms))
            case ir.Assign() | ir.Clear() | ir.Random() | ir.Lookup() if live.isdisjoint(
                ir.writes(statement)
            ):
                continue
            case ir.Load():
                live |= ir.read_by(statement)
            case _:
                live = live.difference(ir.writes(statement)) | ir.read_by(statement)
        kept.append(statement)
    return kept[::-1], live
