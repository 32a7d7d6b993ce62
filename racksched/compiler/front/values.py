"""What names and expressions stand for while a program is lowered."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from racksched.compiler import ir
from racksched.compiler import operations as ops
from racksched.compiler import syntax as ast
from racksched.compiler.front import types
from racksched.compiler.front.builder import Builder
from racksched.compiler.source import P4Error, unsupported
from racksched.errors import unknown_name

T = TypeVar("T")


@dataclass(frozen=True)
class Scalar:
    """Bits, a bool or an enum. If it is `writable`, it is a variable or a slice of one."""

    type: types.ScalarType
    bits: ir.Expr
    writable: bool = False


@dataclass(frozen=True)
class Number:
    """An `int`, which has no width until it is used."""

    value: int


@dataclass(frozen=True)
class Choice:
    """`c ? 3 : 4`, which has no width until it is used."""

    condition: ir.Expr
    chosen: object
    otherwise: object


@dataclass(frozen=True)
class Items:
    """`{a, b}` or `{x = a, y = b}`, which has no type until it is used."""

    values: list[object]
    names: list[str]


@dataclass(frozen=True)
class Composite:
    """A struct, a header or a stack. `storage` is set for a header that is a variable."""

    type: types.Struct | types.Stack
    fields: Mapping[str, "Data"]
    valid: ir.Expr | None = None
    storage: ir.Header | None = None
    writable: bool = False


Data = Scalar | Composite


@dataclass(frozen=True)
class Function:
    """Something that can be called. `lower` takes the call and the caller's scope."""

    lower: Callable[[ast.Call, "Scope"], object]


@dataclass(frozen=True)
class Constructor:
    """A type that can be instantiated. `build` takes the instance's declaration."""

    build: Callable[[ast.Instance, "Scope"], object]


@dataclass(frozen=True)
class Object:
    """An instance of an extern, a table or a control. `state` is for its architecture's use."""

    kind: str
    members: Mapping[str, object]
    state: Any = None


@dataclass(frozen=True)
class ActionRun:
    """Which of a table's actions ran."""

    position: ir.Expr
    actions: list[object]


@dataclass
class Context:
    """The control, parser, action or function that is being lowered."""

    kind: str
    result: Data | None = None
    offset: int = 0  # a parser's, in bytes
    filled: dict[ir.Header, int] = field(default_factory=dict)  # a stack's, by its first header


class Scope:
    """The names that are visible at one place, and the builder that code there is added to."""

    def __init__(self, code: Builder, parent: "Scope | None" = None) -> None:
        self.code = code
        self.parent = parent
        self.root: Scope = parent.root if parent else self
        self.path: str = parent.path if parent else ""
        self.context: Context = parent.context if parent else Context("program")
        self.names: dict[str, object] = {}

    def child(self, context: Context | None = None, path: str | None = None) -> "Scope":
        """A scope inside this one, with the same context and path unless they are given."""
        made = Scope(self.code, self)
        made.context, made.path = context or self.context, self.path if path is None else path
        return made

    def frozen(self) -> "Scope":
        """A copy that sees only what is declared by now, which rules out recursion."""
        made = Scope(self.code, self.parent)
        made.root, made.path, made.context = self.root, self.path, self.context
        made.names = dict(self.names)
        return made

    def define(self, declaration: ast.Declaration, value: object) -> None:
        """Gives a declared name its meaning. Raises a P4Error if it has one here already."""
        if declaration.name in self.names:
            raise P4Error(declaration.where, f"{declaration.name} is declared twice")
        self.names[declaration.name] = value

    def lookup(self, name: str, where: str) -> object:
        """What a name stands for. Raises a P4Error, with a likely spelling, if nothing."""
        scope: Scope | None = self.root if name.startswith(".") else self
        known: list[str] = []
        while scope:
            if name.lstrip(".") in scope.names:
                return scope.names[name.lstrip(".")]
            known += scope.names
            scope = scope.parent
        if name.lstrip(".") in self.code.unmodelled:
            raise unsupported(where, name)
        hint = unknown_name("name", name, known).partition(";")[0]
        raise P4Error(where, f"{hint}; declare it before it is used")

    def qualified(self, declaration: ast.Declaration) -> str:
        """The name that the control plane knows."""
        name = (declaration.annotations.get("name") or [declaration.name])[0]
        return name[1:] if name.startswith(".") else f"{self.path}.{name}".lstrip(".")

    def claim(self, declaration: ast.Declaration) -> str:
        """The declaration's qualified name. Raises a P4Error if something else has that name."""
        name = self.qualified(declaration)
        if self.code.owners.setdefault(name, declaration) is not declaration:
            raise P4Error(declaration.where, f"two things are called {name}")
        return name


def describe(value: object) -> str:
    """What an error calls the value's type."""
    if isinstance(value, Scalar | Composite):
        return str(value.type)
    if isinstance(value, Object):
        return value.kind
    names = {Number: "int", Choice: "int", Items: "a list", type(None): "nothing"}
    return names.get(type(value), "something that is not a value")


def expect(value: object, kind: type[T], wanted: str, where: str) -> T:
    """Gives the value back if it is a `kind`, or raises a P4Error that says what was `wanted`."""
    if not isinstance(value, kind):
        raise P4Error(where, f"expected {wanted}, not {describe(value)}")
    return value


def boolean(bits: ir.Expr) -> Scalar:
    """One bit, as a P4 bool."""
    return Scalar(types.BOOL, bits)


def unsigned(bits: ir.Expr) -> Scalar:
    """Some bits, as a P4 `bit<n>`."""
    return Scalar(types.Bits(bits.width), bits)


def leaves(value: Data) -> Iterator[ir.Expr]:
    """The IR's expression for every part of a value, with each header's validity."""
    if isinstance(value, Scalar):
        yield value.bits
        return
    if value.valid:
        yield value.valid
    for each in value.fields.values():
        yield from leaves(each)


def headers(value: Data) -> Iterator[Composite]:
    """The headers that a value holds, or the value itself if it is one."""
    if isinstance(value, Composite):
        if value.valid:
            yield value
        else:
            for each in value.fields.values():
                yield from headers(each)


def transform(value: Data, change: Callable[[ir.Expr], ir.Expr]) -> Data:
    """A value of the same type, with `change` applied to each part. It is not a variable."""
    if isinstance(value, Scalar):
        return Scalar(value.type, change(value.bits))
    fields = {name: transform(each, change) for name, each in value.fields.items()}
    return Composite(value.type, fields, value.valid and change(value.valid))


def read_only(value: Data) -> Data:
    """The same value, which can no longer be assigned to."""
    if isinstance(value, Scalar):
        return replace(value, writable=False)
    fields = {name: read_only(each) for name, each in value.fields.items()}
    return replace(value, fields=fields, writable=False)


def settle(code: Builder, value: object) -> object:
    """The value as it is now, whatever is written later."""
    if isinstance(value, Scalar | Composite):
        return transform(value, code.snapshot)
    if isinstance(value, Items):
        return Items([settle(code, each) for each in value.values], value.names)
    if isinstance(value, Choice):
        arms = settle(code, value.chosen), settle(code, value.otherwise)
        return Choice(code.snapshot(value.condition), *arms)
    return value


def allocate(code: Builder, kind: types.Type, name: str, within: ir.Header | None = None) -> Data:
    """A new variable, which is yet to be written. It lies `within` a header if one is given."""
    if isinstance(kind, types.ScalarType):
        if within is None:
            return Scalar(kind, code.variable(name, kind.width), True)
        code.step()
        offset = sum(each.width for each in within.fields)
        within.fields.append(ir.Var(code.name(name), kind.width, within, offset))
        return Scalar(kind, within.fields[-1], True)
    if not isinstance(kind, types.Struct | types.Stack):
        raise unsupported(code.where, f"a variable of type {kind}")
    valid = storage = None
    if isinstance(kind, types.Struct) and kind.is_header:
        valid, storage = code.variable(f"{name}.valid", 1), ir.Header(code.name(name))
    fields = {
        field_name: allocate(code, field_type, f"{name}.{field_name}", storage or within)
        for field_name, field_type in kind.fields.items()
    }
    return Composite(kind, fields, valid, storage, True)


def clear(code: Builder, variable: Data) -> Data:
    """Sets a variable to 0. P4 leaves a new one unspecified, but our back ends must agree."""
    if isinstance(variable, Scalar):
        code.assign(variable.bits, 0)
    elif variable.storage and variable.valid:
        code.assign(variable.valid, ops.FALSE)
        code.add(ir.Clear(variable.storage))
    else:
        for each in variable.fields.values():
            clear(code, each)
    return variable


def arguments(node: ast.Call | ast.Instance, *counts: int) -> list[ast.Node]:
    """A call's arguments. Raises a P4Error unless their number is one of `counts`."""
    if len(node.arguments) not in counts:
        wanted = " or ".join(map(str, counts))
        raise P4Error(node.where, f"this takes {wanted} arguments, not {len(node.arguments)}")
    if getattr(node, "names", None):
        raise unsupported(node.where, "named arguments to an extern")
    return node.arguments
