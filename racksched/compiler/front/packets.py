"""Lowers parsers and deparsers.

A parser is unrolled into a tree, so that every offset and every stack's position is a constant.
"""

from dataclasses import replace

from racksched.compiler import ir
from racksched.compiler import operations as ops
from racksched.compiler import syntax as ast
from racksched.compiler.front import operators, patterns, statements, types
from racksched.compiler.front.builder import Builder
from racksched.compiler.front.expressions import (
    StackOverrun,
    condition,
    constant,
    evaluate,
    evaluate_all,
    require_writable,
    resolve,
    stack_key,
)
from racksched.compiler.front.values import (
    Composite,
    Data,
    Function,
    Object,
    Scalar,
    Scope,
    allocate,
    arguments,
    expect,
    headers,
    read_only,
)
from racksched.compiler.source import P4Error, unsupported

_MAX_STATES_DEEP = 80
_MAX_OFFSET = 2048


def _whole_bytes(header: ir.Header | None, where: str) -> ir.Header:
    if header is None or sum(each.width for each in header.fields) % 8:
        raise unsupported(where, "anything here but a header variable of whole bytes")
    return header


class Frame:
    """The packet as a parser sees it. A `prefix` is what the architecture puts before it."""

    def __init__(self, code: Builder, errors: types.Enum) -> None:
        self._code = code
        self._errors = errors
        self.length = code.variable("length", 32)
        self.consumed = code.variable("consumed", 32)
        self.error = code.variable("parser_error", errors.width)
        self.prefix: ir.Expr = ir.Const(0, 0)

    def packet_in(self) -> Object:
        """The `packet_in` that a parser is given, at the start of the frame."""
        self._code.assign(self.consumed, 0)
        self._code.assign(self.error, 0)
        methods = {"extract": self._extract, "lookahead": self._lookahead, "advance": self._advance}
        return Object("packet_in", {name: Function(each) for name, each in methods.items()})

    def _fail(self, error: str) -> None:
        self._code.assign(self.error, self._errors.members[error])
        self._code.add(ir.Leave())

    def _reach(self, scope: Scope, size: int, where: str) -> int:
        """The offset in the frame itself, once `size` bytes are known to be there."""
        if scope.context.kind != "parser":
            raise unsupported(where, "reading the packet outside a parser's own states")
        start = scope.context.offset - self.prefix.width // 8
        if start < 0 < start + size or start + size > _MAX_OFFSET:
            raise unsupported(where, "reading this part of a packet")
        if start >= 0:
            with self._code.when(ops.binary("<", self.length, start + size)):
                self._fail("PacketTooShort")
        return start

    def _read(self, header: ir.Header, scope: Scope, where: str) -> None:
        if (start := self._reach(scope, header.size, where)) >= 0:
            self._code.add(ir.Extract(header, start))
            return
        for each in header.fields:
            low = -8 * start - each.offset - each.width
            self._code.assign(each, ops.bits(self.prefix, low, each.width))

    def _move(self, scope: Scope, size: int) -> None:
        scope.context.offset += size
        self._code.assign(self.consumed, max(scope.context.offset - self.prefix.width // 8, 0))

    def _extract(self, call: ast.Call, scope: Scope) -> None:
        (node,) = arguments(call, 1)
        if isinstance(node, ast.Name) and node.text == "_" and call.types:
            target = allocate(self._code, resolve(call.types[0], scope), "skipped")
        else:
            target = require_writable(evaluate(node, scope), call.where)
        header = expect(target, Composite, "a header", call.where)
        storage = _whole_bytes(header.storage, call.where)
        assert header.valid
        self._read(storage, scope, call.where)
        self._code.assign(header.valid, 1)
        self._move(scope, storage.size)
        if isinstance(node, ast.Member) and node.name == "next":
            stack = evaluate(node.base, scope)
            if isinstance(stack, Composite) and isinstance(stack.type, types.Stack):
                key, filled = stack_key(stack), scope.context.filled
                assert key
                filled[key] = filled.get(key, 0) + 1

    def _lookahead(self, call: ast.Call, scope: Scope) -> Data:
        arguments(call, 0)
        if len(call.types) != 1:
            raise P4Error(call.where, "lookahead needs a type, as in lookahead<bit<8>>()")
        kind, storage = resolve(call.types[0], scope), ir.Header(self._code.name("ahead"))
        value = allocate(self._code, kind, "ahead", storage)
        if isinstance(value, Composite) and value.storage and value.valid:
            storage = value.storage
            self._code.assign(value.valid, 1)
        elif any(headers(value)):
            raise unsupported(call.where, "looking ahead at several headers")
        if spare := -sum(each.width for each in storage.fields) % 8:
            allocate(self._code, types.Bits(spare), "padding", storage)
        self._read(storage, scope, call.where)
        return read_only(value)

    def _advance(self, call: ast.Call, scope: Scope) -> None:
        bits = constant(arguments(call, 1)[0], scope)
        if bits % 8 or bits < 0:
            raise unsupported(call.where, "advancing by anything but whole bytes")
        self._reach(scope, bits // 8, call.where)
        self._move(scope, bits // 8)

    def verify(self, call: ast.Call, scope: Scope) -> None:
        """Lowers `verify(condition, error)`."""
        test, error = arguments(call, 2)
        if scope.context.kind != "parser":
            raise P4Error(call.where, "only a parser can verify")
        holds = self._code.snapshot(condition(test, scope), "verified")
        raised = operators.as_bits(evaluate(error, scope), self._errors, call.where)
        with self._code.when(ops.negate(holds)):
            self._code.assign(self.error, raised)
            self._code.add(ir.Leave())

    def run_states(self, name: ast.Name, scope: Scope, depth: int = 0) -> None:
        """Inlines a parser state, and within it each state that it can lead to."""
        if name.text in ("accept", "reject"):
            return
        state = expect(scope.lookup(name.text, name.where), ast.State, "a state", name.where)
        if depth > _MAX_STATES_DEEP:
            raise unsupported(name.where, "a parser loop that no header stack bounds")
        context = replace(scope.context, filled=dict(scope.context.filled))
        inner = scope.child(context)
        kind = ir.RARE if ir.RARE in state.annotations else "state"
        with self._code.block(kind, state.name, state.where):
            try:
                for statement in state.statements:
                    statements.lower(statement, inner)
                values = evaluate_all(state.selector, inner)
            except StackOverrun:
                self._fail("StackOutOfBounds")
                return
            keys = [expect(each, Scalar, "bits to select on", state.where) for each in values]
            # Neighbouring cases that lead to one state share its code.
            cases: list[tuple[list[ir.Expr], ast.Name]] = []
            for given, target in state.cases:
                each = zip(patterns.for_each_key(given, len(keys), target.where), keys, strict=True)
                if not cases or cases[-1][1].text != target.text:
                    cases.append(([], target))
                wanted = [patterns.match_of(pattern, key, inner) for pattern, key in each]
                cases[-1][0].append(patterns.matches(keys, wanted))
            following = scope.child(context)
            branches = []
            for tests, target in cases:
                with self._code.aside() as body:
                    self.run_states(target, following, depth + 1)
                branches.append((ops.any_of(tests), body))
            unmatched = ir.Assign(self.error, ir.Const(self._errors.members["NoMatch"], 32))
            self._code.branch([*branches, (ops.TRUE, [unmatched])])


def packet_out(code: Builder) -> Object:
    """The `packet_out` that a deparser is given."""

    def emit(call: ast.Call, scope: Scope) -> None:
        value = evaluate(arguments(call, 1)[0], scope)
        for header in _emitted(expect(value, Composite, "headers", call.where), call.where):
            storage = _whole_bytes(header.storage, call.where)
            assert header.valid
            code.assign(present := code.variable(f"emits.{storage.name}", 1), header.valid)
            code.emitted.append((present, storage))

    return Object("packet_out", {"emit": Function(emit)})


def _emitted(value: Composite, where: str) -> list[Composite]:
    if value.valid:
        return [value]
    parts = (expect(each, Composite, "only headers", where) for each in value.fields.values())
    return [header for part in parts for header in _emitted(part, where)]
