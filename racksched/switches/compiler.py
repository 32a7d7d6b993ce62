"""Compiles P4 declarations and statements to the body of one Python function.

Every field becomes a local variable, and every control and action is inlined where it is used.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import count

from racksched.switches import operators
from racksched.switches import syntax as ast
from racksched.switches.lexer import P4Error, unsupported
from racksched.switches.state import State
from racksched.switches.values import (
    BOOL,
    Bits,
    Closure,
    Function,
    Object,
    Scope,
    Struct,
    arguments,
    expect,
    literal,
    mask,
)

_MAX_STEPS = 100_000


@dataclass
class Constructor:
    """An extern type: makes the object for an instance."""

    build: Callable[[ast.Instance, Scope], Object]


class Compiler:
    def __init__(self, make_table: Callable[["Compiler", ast.Table, Scope], Object]) -> None:
        self.state = State()
        self.lines: list[str] = []
        self.globals: dict[str, object] = {}
        self.root = Scope()
        self.root.names.update(true=literal(1, BOOL), false=literal(0, BOOL))
        self._make_table = make_table
        self._numbers = count()
        self._depth = 1

    def fresh(self, where: str = "the program") -> str:
        """A Python name. No text of the program ever reaches the Python source."""
        if (number := next(self._numbers)) > _MAX_STEPS:
            raise unsupported(where, "a program this large")
        return f"v{number}"

    def share(self, value: object) -> str:
        self.globals[name := self.fresh()] = value
        return name

    def emit(self, line: str) -> None:
        self.lines.append(" " * self._depth + line)

    @contextmanager
    def nested(self, header: str) -> Iterator[None]:
        self.emit(header + ":")
        self._depth += 1
        start = len(self.lines)
        yield
        if len(self.lines) == start:
            self.emit("pass")
        self._depth -= 1

    def resolve(self, kind: ast.Type, scope: Scope) -> int | ast.Record:
        """A width, or a header or struct."""
        if kind.name in ("bit", "bool"):
            return kind.width
        found = scope.lookup(kind.name, kind.where)
        return found if isinstance(found, int) else expect(found, ast.Record, kind.where)

    def width(self, kind: ast.Type, scope: Scope) -> int:
        return expect(self.resolve(kind, scope), int, kind.where)

    def allocate(self, kind: ast.Type, scope: Scope) -> Bits | Struct:
        resolved = self.resolve(kind, scope)
        if isinstance(resolved, int):
            return Bits(self.fresh(kind.where), resolved, writable=True)
        return Struct(
            {each.name: self.allocate(each.type, scope) for each in resolved.fields},
            self.fresh() if resolved.is_header else None,
            {each.name: each.annotations.get("field_list", "") for each in resolved.fields},
        )

    def clear(self, value: Bits | Struct) -> None:
        names = [value.code] if isinstance(value, Bits) else [v.code for v in value.leaves()]
        if isinstance(value, Struct):
            names += [str(header.valid) for header in value.headers()]
        self.emit(" = ".join([*names, "0"]))

    def snapshot(self, value: Bits) -> Bits:
        if value.constant is not None:
            return value
        self.emit(f"{(name := self.fresh())} = {value.code}")
        return Bits(name, value.width)

    def declare(self, node: ast.Declaration, scope: Scope) -> None:
        value: object = node
        if isinstance(node, ast.Typedef):
            value = self.resolve(node.type, scope)
        elif isinstance(node, ast.Action | ast.Control):
            value = Closure(node, scope)
        elif isinstance(node, ast.Table):
            value = self._make_table(self, node, scope)
        elif isinstance(node, ast.Instance):
            value = self._instantiate(node, scope)
        elif isinstance(node, ast.Variable):
            value = self._variable(node, scope)
        scope.define(node, value)

    def _variable(self, node: ast.Variable, scope: Scope) -> Bits | Struct:
        if node.direction == "const" and node.value:
            value = self.bits(node.value, scope, self.width(node.type, scope))
            return literal(self.constant(node.value, scope), value.width)
        variable = self.allocate(node.type, scope)
        if node.value:
            scalar = expect(variable, Bits, node.where)
            self.emit(f"{scalar.code} = {self.bits(node.value, scope, scalar.width).code}")
        else:
            self.clear(variable)
        return variable

    def _instantiate(self, node: ast.Instance, scope: Scope) -> Object:
        kind = scope.lookup(node.type.name, node.where)
        if isinstance(kind, Constructor):
            return kind.build(node, scope)
        closure = expect(kind, Closure, node.where)
        control = expect(closure.declaration, ast.Control, node.where)
        outer = Scope(closure.scope, scope.qualified(node.name))
        self.bind(control.constructor, arguments(node, len(control.constructor)), scope, outer)

        def apply(call: ast.Call, caller: Scope) -> None:
            # Its state is declared as it is inlined, so a second use would fork it.
            if instance.state:
                raise unsupported(call.where, "applying a control instance twice")
            instance.state = True
            inner = Scope(outer)
            self.bind(control.parameters, arguments(call, len(control.parameters)), caller, inner)
            self.run_control(control, inner)

        instance = Object({"apply": Function(apply)})
        return instance

    def run_control(self, control: ast.Control, scope: Scope) -> None:
        for declaration in control.locals:
            self.declare(declaration, scope)
        if control.body:
            self.statement(control.body, scope)

    def bind(
        self, parameters: list[ast.Variable], given: list[ast.Node], caller: Scope, inner: Scope
    ) -> None:
        """Passes by reference, which equals P4's copy-in, copy-out unless arguments overlap."""
        written: set[str] = set()
        for parameter, argument in zip(parameters, given, strict=True):
            value = self.value(argument, caller)
            if isinstance(value, Bits):
                value = operators.coerce(value, self.width(parameter.type, inner), argument.where)
                if parameter.direction not in ("out", "inout"):
                    value = self.snapshot(value)
                elif not value.writable:
                    raise unsupported(argument.where, "this as an out argument")
            if parameter.direction in ("out", "inout"):
                leaves = value.leaves() if isinstance(value, Struct) else [value]
                names = {leaf.code for leaf in leaves if isinstance(leaf, Bits)}
                if names & written:
                    raise unsupported(argument.where, "out arguments that overlap")
                written |= names
            inner.define(parameter, value)

    def statement(self, node: ast.Node, scope: Scope) -> None:
        self.fresh(node.where)
        if isinstance(node, ast.Block):
            inner = Scope(scope)
            for statement in node.statements:
                self.statement(statement, inner)
        elif isinstance(node, ast.Variable):
            self.declare(node, scope)
        elif isinstance(node, ast.Assign):
            self.assign(node.target, self.bits(node.value, scope), scope)
        elif isinstance(node, ast.If):
            with self.nested(f"if {self.bits(node.condition, scope, BOOL).code}"):
                self.statement(node.then, scope)
            if node.otherwise:
                with self.nested("else"):
                    self.statement(node.otherwise, scope)
        else:
            self.value(node, scope)

    def assign(self, target: ast.Node, value: Bits, scope: Scope) -> None:
        whole = self.bits(target.base if isinstance(target, ast.Slice) else target, scope)
        if not whole.writable:
            raise P4Error(target.where, "this cannot be assigned to")
        value = operators.coerce(value, self.bits(target, scope).width, target.where)
        code = value.code
        if isinstance(target, ast.Slice):
            low = self.constant(target.low, scope)
            keep = mask(whole.width or 0) ^ mask(value.width or 0) << low
            code = f"{whole.code} & {keep} | {code} << {low}"
        self.emit(f"{whole.code} = {code}")

    def bits(self, node: ast.Node, scope: Scope, width: int | None = None) -> Bits:
        value = expect(self.value(node, scope), Bits, node.where)
        return value if width is None else operators.coerce(value, width, node.where)

    def constant(self, node: ast.Node, scope: Scope) -> int:
        value = self.bits(node, scope).constant
        if value is None:
            raise P4Error(node.where, "a constant is needed here")
        return value

    def items(self, node: ast.Node, scope: Scope) -> list[Bits]:
        return [self.bits(item, scope) for item in expect(node, ast.Items, node.where).items]

    def value(self, node: ast.Node, scope: Scope) -> object:
        if isinstance(node, ast.Number):
            return literal(node.value, node.width)
        if isinstance(node, ast.Name):
            return scope.lookup(node.text, node.where)
        if isinstance(node, ast.Member):
            return self._member(self.value(node.base, scope), node)
        if isinstance(node, ast.Slice):
            high, low = self.constant(node.high, scope), self.constant(node.low, scope)
            return operators.take_slice(self.bits(node.base, scope), high, low, node.where)
        if isinstance(node, ast.Cast):
            width = self.width(node.type, scope)
            return operators.cast(self.bits(node.operand, scope), width, node.where)
        if isinstance(node, ast.Operation):
            return self._operation(node, scope)
        if isinstance(node, ast.Call):
            return self._call(node, scope)
        raise unsupported(node.where, "a list here")

    def _operation(self, node: ast.Operation, scope: Scope) -> Bits:
        operands = [self.bits(node.operands[0], scope)]
        emitted = len(self.lines)
        operands += [self.bits(operand, scope) for operand in node.operands[1:]]
        # Such a call would run before the first operand is read, and whatever that decides.
        if len(self.lines) != emitted:
            raise unsupported(node.where, f"a call with side effects after {node.operator}")
        return replace(operators.operate(node.operator, operands, node.where), writable=False)

    def _member(self, base: object, node: ast.Member) -> object:
        if isinstance(base, Object) and node.name in base.members:
            return base.members[node.name]
        if isinstance(base, Struct):
            if node.name in base.fields:
                return base.fields[node.name]
            if (valid := base.valid) and node.name == "isValid":
                return Function(lambda call, scope: Bits(valid, BOOL))
            if valid and node.name in ("setValid", "setInvalid"):
                state = int(node.name == "setValid")
                return Function(lambda call, scope: self.emit(f"{valid} = {state}"))
        raise unsupported(node.where, f"the member {node.name!r} here")

    def _call(self, node: ast.Call, scope: Scope) -> object:
        callee = self.value(node.callee, scope)
        if isinstance(callee, Function):
            return callee.call(node, scope)
        closure = expect(callee, Closure, node.where)
        action = expect(closure.declaration, ast.Action, node.where)
        inner = Scope(closure.scope)
        self.bind(action.parameters, arguments(node, len(action.parameters)), scope, inner)
        self.statement(action.body, inner)
        return None

    def matches(self, keys: list[Bits], patterns: list[ast.Node], scope: Scope) -> str:
        """The condition of a select case or a constant entry."""
        if patterns and len(patterns) != len(keys):
            raise P4Error(patterns[0].where, f"{len(keys)} patterns are needed")
        tests = []
        for key, pattern in zip(keys, patterns, strict=False):
            if isinstance(pattern, ast.Operation) and pattern.operator == "&&&":
                value, care = (self.bits(each, scope, key.width).code for each in pattern.operands)
                tests.append(f"{key.code} & {care} == {value} & {care}")
            elif not (isinstance(pattern, ast.Name) and pattern.text == "_"):
                tests.append(f"{key.code} == {self.bits(pattern, scope, key.width).code}")
        return " and ".join(tests) or "True"
