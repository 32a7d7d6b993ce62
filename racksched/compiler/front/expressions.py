"""Lowers expressions, from left to right, and resolves types."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from racksched.compiler import ir
from racksched.compiler import operations as ops
from racksched.compiler import syntax as ast
from racksched.compiler.front import operators, types
from racksched.compiler.front.builder import Builder
from racksched.compiler.front.values import (
    Composite,
    Constructor,
    Data,
    Function,
    Items,
    Number,
    Object,
    Scalar,
    Scope,
    allocate,
    arguments,
    boolean,
    describe,
    expect,
    leaves,
    read_only,
    settle,
)
from racksched.compiler.source import P4Error, unsupported
from racksched.errors import unknown_name

_MAX_STACK = 64


def resolve(node: ast.Type, scope: Scope) -> types.Type:
    """The type that is written."""
    kind: object
    if node.width:
        width = constant(node.width, scope)
        kind = operators.sized(types.Bits(width, node.name == "int"), node.where)
    else:
        basic = {"bit": types.Bits(1), "int": types.INTEGER, "bool": types.BOOL}
        kind = basic.get(node.name) or scope.lookup(node.name, node.where)
    if isinstance(kind, Constructor):
        kind = types.Opaque(node.name)
    if not isinstance(kind, types.Type):
        raise P4Error(node.where, f"{node.name} is not a type")
    if node.length is None:
        return kind
    length = constant(node.length, scope)
    if not (isinstance(kind, types.Struct) and kind.is_header and 0 < length <= _MAX_STACK):
        raise unsupported(node.where, f"a stack that is not 1 to {_MAX_STACK} headers")
    return types.Stack(kind, length)


def constant(node: ast.Node, scope: Scope) -> int:
    """The value of an expression that must be a number known at compile time."""
    if (number := operators.known(evaluate(node, scope))) is None:
        raise P4Error(node.where, "this must be a number that is known at compile time")
    return number


def condition(node: ast.Node, scope: Scope) -> ir.Expr:
    """The value of an expression that must be a bool."""
    return operators.as_bits(evaluate(node, scope), types.BOOL, node.where)


def has_effects(node: ast.Node) -> bool:
    """Whether evaluating it could change a variable."""
    match node:
        case ast.Call(callee=ast.Member(name="isValid", base=header)):
            return has_effects(header)
        case ast.Call():
            return True
        case ast.Member(base=inner) | ast.Index(base=inner) | ast.Cast(operand=inner):
            return has_effects(inner)
        case ast.Operation(operands=parts) | ast.Items(items=parts):
            return any(map(has_effects, parts))
    return False


def evaluate_all(nodes: Sequence[ast.Node], scope: Scope) -> list[object]:
    """Evaluates expressions in order, so that a later one cannot change an earlier value."""
    last = max((n for n, node in enumerate(nodes) if has_effects(node)), default=0)
    return [
        settle(scope.code, evaluate(node, scope)) if n < last else evaluate(node, scope)
        for n, node in enumerate(nodes)
    ]


def evaluate(node: ast.Node, scope: Scope) -> object:
    """What an expression stands for: one of the things in `values`, or a type.

    Its calls are lowered on the way. Raises a P4Error if it is wrong.
    """
    scope.code.step()
    match node:
        case ast.Literal(value=bool(truth)):
            return boolean(ops.const(truth, 1))
        case ast.Literal(width=None):
            return Number(node.value)
        case ast.Literal(width=int(width)):
            kind = operators.sized(types.Bits(width, node.signed), node.where)
            bits = operators.as_bits(Number(node.value), types.Bits(width), node.where)
            return Scalar(kind, bits)
        case ast.Name():
            return scope.lookup(node.text, node.where)
        case ast.Member():
            return _member(evaluate(node.base, scope), node, scope)
        case ast.Index():
            return _index(node, scope)
        case ast.Cast():
            kind_wanted = resolve(node.type, scope)
            return _value(operators.cast(evaluate(node.operand, scope), kind_wanted, node.where))
        case ast.Items():
            return Items(evaluate_all(node.items, scope), node.names)
        case ast.Call():
            callee = evaluate(node.callee, scope)
            return expect(callee, Function, "something to call", node.where).lower(node, scope)
    assert isinstance(node, ast.Operation)
    result = _value(_operation(node, scope))
    if isinstance(result, Scalar):
        return replace(result, bits=scope.code.bounded(result.bits))
    return result


def _value(result: object) -> object:
    return read_only(result) if isinstance(result, Scalar | Composite) else result


def _operation(node: ast.Operation, scope: Scope) -> object:
    symbol, (first, *rest) = node.operator, node.operands
    if not rest:
        return operators.unary(symbol, evaluate(first, scope), node.where)
    if symbol not in ("?", "&&", "||"):
        left, right = evaluate_all(node.operands, scope)
        return operators.binary(symbol, left, right, node.where)
    code, test = scope.code, condition(first, scope)
    if symbol != "?":
        settled = ast.Literal(node.where, symbol == "||")
        rest = [rest[0], settled] if symbol == "&&" else [settled, rest[0]]
    arms = []
    for operand in rest:
        with code.aside() as body, conditionally(operand.where):
            arms.append((evaluate(operand, scope), body))
    (chosen, then), (otherwise, orelse) = arms
    if not (then or orelse):
        if symbol == "?":
            return operators.conditional(test, chosen, otherwise, node.where)
        other = operators.as_bits(chosen if symbol == "&&" else otherwise, types.BOOL, node.where)
        return boolean((ops.all_of if symbol == "&&" else ops.any_of)([test, other]))
    values = operators.unify(symbol, chosen, otherwise, node.where)
    result = allocate(code, values[0].type, "chosen")
    for value, body in zip(values, (then, orelse), strict=True):
        with code.aside() as copy:
            assign(code, result, value, node.where)
        body += copy
    code.branch([(test, then), (ops.TRUE, orelse)])
    return result


def _member(base: object, node: ast.Member, scope: Scope) -> object:
    members: dict[str, object] = {}
    if isinstance(base, types.Enum):
        members = {n: Scalar(base, ops.const(v, base.width)) for n, v in base.members.items()}
    elif isinstance(base, Object):
        members = dict(base.members)
    elif isinstance(base, Composite) and isinstance(base.type, types.Stack):
        return _stack_member(base, node, scope)
    elif isinstance(base, Composite):
        if node.name in base.fields:
            return base.fields[node.name]
        members = {**base.fields, **_header_methods(base)}
    if node.name not in members:
        if not members:
            raise P4Error(node.where, f"{describe(base)} has no member {node.name}")
        raise P4Error(node.where, unknown_name("member", node.name, members))
    return members[node.name]


def _header_methods(header: Composite) -> dict[str, object]:
    if (valid := header.valid) is None:
        return {}

    def is_valid(call: ast.Call, scope: Scope) -> Scalar:
        arguments(call, 0)
        return boolean(valid)

    def setter(state: ir.Const) -> Function:
        def lower(call: ast.Call, scope: Scope) -> None:
            arguments(call, 0)
            require_writable(header, call.where)
            scope.code.assign(valid, state)

        return Function(lower)

    return {
        "isValid": Function(is_valid),
        "setValid": setter(ops.TRUE),
        "setInvalid": setter(ops.FALSE),
    }


class StackOverrun(Exception):
    """The parser has certainly run off a stack's end here."""


@contextmanager
def conditionally(where: str) -> Iterator[None]:
    """Wraps code that may not run, where a stack's overrun is no longer certain."""
    try:
        yield
    except StackOverrun:
        raise unsupported(
            where, "a stack's next or last, past its end, under a condition"
        ) from None


def stack_key(stack: Composite) -> ir.Header | None:
    """What a parser's count of a stack's filled headers is kept under."""
    return getattr(stack.fields["0"], "storage", None)


def _stack_member(stack: Composite, node: ast.Member, scope: Scope) -> object:
    if node.name == "size":
        return Scalar(types.Bits(32), ir.Const(len(stack.fields), 32))
    key = stack_key(stack)
    if node.name not in ("next", "last") or scope.context.kind != "parser" or key is None:
        raise unsupported(node.where, f"a stack's {node.name} here")
    position = str(scope.context.filled.get(key, 0) - (node.name == "last"))
    if position not in stack.fields:
        raise StackOverrun
    return stack.fields[position]


def _index(node: ast.Index, scope: Scope) -> object:
    base = evaluate(node.base, scope)
    if node.low:
        high, low = constant(node.high, scope), constant(node.low, scope)
        return operators.take_slice(base, high, low, node.where)
    if not (isinstance(base, Composite) and isinstance(base.type, types.Stack)):
        raise P4Error(node.where, f"{describe(base)} is not a stack; a slice is written [7:0]")
    if (position := str(constant(node.high, scope))) not in base.fields:
        raise P4Error(node.where, f"{base.type} has no element {position}")
    return base.fields[position]


def require_writable(target: object, where: str) -> Data:
    """Gives the target back, or raises a P4Error if it cannot be assigned to."""
    if not (isinstance(target, Scalar | Composite) and target.writable):
        raise P4Error(where, "this cannot be written: it is not a variable, or it is read-only")
    return target


def assign(code: Builder, target: object, value: object, where: str) -> None:
    """Lowers `target = value`, for values of any type."""
    variable = require_writable(target, where)
    source = operators.convert(value, variable.type, where)
    pairs = list(zip(leaves(variable), leaves(source), strict=True))
    # In `h = {h.b, h.a}`, every part is read before any is written.
    written = {part for part, _ in pairs}
    if pairs[1:] and any(each in written for _, new in pairs for each in ir.variables(new)):
        pairs = [(part, code.snapshot(new)) for part, new in pairs]
    for part, new in pairs:
        code.assign(part, new)
