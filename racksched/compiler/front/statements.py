"""Lowers P4's statements to the IR's."""

from contextlib import ExitStack

from racksched.compiler import ir
from racksched.compiler import operations as ops
from racksched.compiler import syntax as ast
from racksched.compiler.front import operators, types
from racksched.compiler.front.expressions import (
    assign,
    condition,
    conditionally,
    constant,
    evaluate,
    has_effects,
    require_writable,
    resolve,
)
from racksched.compiler.front.values import (
    ActionRun,
    Number,
    Scalar,
    Scope,
    allocate,
    clear,
    expect,
    leaves,
    read_only,
    settle,
)
from racksched.compiler.source import P4Error, unsupported

_MAX_SHARD_BITS = 12


def lower(node: ast.Node, scope: Scope) -> None:
    """Adds a statement's code to the scope's builder. Raises a P4Error if it is wrong."""
    code = scope.code
    code.where = node.where
    match node:
        case ast.Block():
            _block(node, scope.child())
        case ast.Variable():
            declare_variable(node, scope)
        case ast.Assignment():
            _assignment(node, scope)
        case ast.Call():
            evaluate(node, scope)
        case ast.If():
            _if(node.branches, node.otherwise, scope)
        case ast.Switch():
            _switch(node, scope)
        case ast.Return():
            _return(node, scope)
        case ast.Exit():
            if scope.context.kind not in ("control", "action"):
                raise P4Error(node.where, f"a {scope.context.kind} cannot exit")
            code.exits += 1
            code.assign(code.exited, 1)
            code.add(ir.Leave())
        case _:
            raise P4Error(node.where, "this cannot be declared among statements")


def _block(node: ast.Block, scope: Scope) -> None:
    with ExitStack() as sections:
        for kind in reversed(ir.SECTIONS):
            if kind in node.annotations:
                shard = _shard(node, scope) if kind == ir.ATOMIC else None
                sections.enter_context(scope.code.section(kind, node.where, shard))
        for statement in node.statements:
            lower(statement, scope)


def _shard(node: ast.Block, scope: Scope) -> ir.Expr | None:
    if node.shard is None:
        return None
    shard = expect(evaluate(node.shard, scope), Scalar, "a shard's number", node.where).bits
    if shard.width > _MAX_SHARD_BITS:
        raise P4Error(node.where, f"@shard takes at most {_MAX_SHARD_BITS} bits; use a slice")
    return shard


def constant_of(kind: types.Type, node: ast.Node, scope: Scope) -> object:
    """The value, as `kind`, of an expression that must be known at compile time."""
    if kind == types.INTEGER:
        return Number(constant(node, scope))
    value = operators.convert(evaluate(node, scope), kind, node.where)
    if not all(isinstance(leaf, ir.Const) for leaf in leaves(value)):
        raise P4Error(node.where, "this must be known at compile time")
    return read_only(value)


def declare_variable(node: ast.Variable, scope: Scope) -> None:
    """Declares a variable or a constant. A variable with no initial value is 0."""
    kind = resolve(node.type, scope)
    if node.kind == "const" and node.value:
        scope.define(node, constant_of(kind, node.value, scope))
        return
    if node.kind == "const" or scope.context.kind == "program":
        raise P4Error(node.where, f"write it as `const {kind} {node.name} = ...;`")
    variable = allocate(scope.code, kind, node.name)
    if node.value:
        assign(scope.code, variable, evaluate(node.value, scope), node.where)
    else:
        clear(scope.code, variable)
    scope.define(node, variable)


def _assignment(node: ast.Assignment, scope: Scope) -> None:
    target = require_writable(evaluate(node.target, scope), node.where)
    if scope.context.kind == "parser" and _holds_stack(target.type):
        raise unsupported(node.where, "assigning a whole stack in a parser")
    before = settle(scope.code, target) if node.operator and has_effects(node.value) else target
    value = evaluate(node.value, scope)
    if node.operator:
        value = operators.binary(node.operator, before, value, node.where)
    assign(scope.code, target, value, node.where)


def _holds_stack(kind: types.Type) -> bool:
    inner = kind.fields.values() if isinstance(kind, types.Struct) else ()
    return isinstance(kind, types.Stack) or any(map(_holds_stack, inner))


def _branch(node: ast.Node | None, scope: Scope) -> ir.Body:
    with scope.code.aside() as body, conditionally(scope.code.where):
        if node:
            inner = scope.child()
            position = scope.context.offset, dict(scope.context.filled)
            lower(node, inner)
            if position != (scope.context.offset, scope.context.filled):
                raise P4Error(node.where, "extract in a state of its own, not under a condition")
    return body


def _if(
    branches: list[tuple[ast.Node, ast.Node]], otherwise: ast.Node | None, scope: Scope
) -> None:
    code = scope.code
    # A condition that needs statements of its own starts a new chain, inside the last one's else.
    chains: list[tuple[ir.Body, list[tuple[ir.Expr, ir.Body]], list[str]]] = []
    for test, body in branches:
        with code.aside() as before:
            holds = condition(test, scope)
        if before or not chains:
            chains.append((before, [], []))
        _, chain, wheres = chains[-1]
        chain.append((holds, _branch(body, scope)))
        wheres.append(test.where)
    rest = _branch(otherwise, scope)
    for before, chain, wheres in reversed(chains):
        with code.aside() as chosen:
            code.branch([*chain, (ops.TRUE, rest)], wheres)
        rest = before + chosen
    code.body += rest


def _switch(node: ast.Switch, scope: Scope) -> None:
    subject = evaluate(node.subject, scope)

    def value_of(label: ast.Node) -> int:
        if isinstance(subject, ActionRun):
            action = evaluate(label, scope)
            for position, listed in enumerate(subject.actions):
                if listed is action:
                    return position
            raise P4Error(label.where, "this is not one of the table's actions")
        assert isinstance(subject, Scalar)
        value = constant_of(subject.type, label, scope)
        assert isinstance(value, Scalar) and isinstance(value.bits, ir.Const)
        return value.bits.value

    if isinstance(subject, ActionRun):
        bits = subject.position
    else:
        scalar = expect(subject, Scalar, "bits, an enum or a table's action_run", node.where)
        bits = scalar.bits
        if scalar.type == types.BOOL:
            raise P4Error(node.where, "a switch cannot be on a bool; use if")
    seen: list[int | None] = []
    branches = []
    for labels, body in node.cases:
        values = [value_of(label) if label else None for label in labels]
        for value in values:
            if value in seen or None in seen:
                raise P4Error(body.where, "a label is repeated, or comes after the default")
            seen.append(value)
        tests = [ops.TRUE if each is None else ops.binary("==", bits, each) for each in values]
        branches.append((ops.any_of(tests), _branch(body, scope)))
    scope.code.branch(branches)


def _return(node: ast.Return, scope: Scope) -> None:
    context = scope.context
    if context.kind == "parser" or bool(node.value) != bool(context.result):
        wanted = f"must return {context.result.type}" if context.result else "cannot return this"
        raise P4Error(node.where, f"this {context.kind} {wanted}")
    if node.value:
        assign(scope.code, context.result, evaluate(node.value, scope), node.where)
    scope.code.add(ir.Leave())


def always_returns(node: ast.Node | None) -> bool:
    """Whether every path through a statement ends in a `return`."""
    match node:
        case ast.Block():
            return any(map(always_returns, node.statements))
        case ast.If():
            return all(map(always_returns, [*(body for _, body in node.branches), node.otherwise]))
        case ast.Switch():
            has_default = any(None in labels for labels, _ in node.cases)
            return has_default and all(always_returns(body) for _, body in node.cases)
    return isinstance(node, ast.Return)
