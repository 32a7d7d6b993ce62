"""What P4 names stand for while a program is compiled to Python."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TypeVar

from racksched.switches import syntax as ast
from racksched.switches.lexer import P4Error, unsupported

T = TypeVar("T")
BOOL = 0  # the width that stands for `bool`


def mask(width: int) -> int:
    return (1 << width) - 1


@dataclass(frozen=True)
class Bits:
    """A Python expression. Its width is None for an integer literal."""

    code: str
    width: int | None
    constant: int | None = None
    writable: bool = False


def literal(value: int, width: int | None) -> Bits:
    value = value & mask(width) if width else value
    return Bits(str(value), width, value)


@dataclass
class Struct:
    fields: dict[str, "Bits | Struct"]
    valid: str | None = None  # for a header, the variable that says so
    preserved: dict[str, str] = field(default_factory=dict)  # field -> its @field_list

    def leaves(self) -> Iterator[Bits]:
        for member in self.fields.values():
            yield from member.leaves() if isinstance(member, Struct) else [member]

    def headers(self) -> Iterator["Struct"]:
        if self.valid:
            yield self
        for member in self.fields.values():
            if isinstance(member, Struct):
                yield from member.headers()

    def bits(self, name: str) -> Bits:
        member = self.fields[name]
        assert isinstance(member, Bits)
        return member


@dataclass
class Function:
    """Compiles a call: emits its statements and returns its value, if it has one."""

    call: Callable[[ast.Call, "Scope"], object]


@dataclass
class Object:
    """An extern, table or control instance, or an enum."""

    members: dict[str, object]
    state: object = None


@dataclass
class Closure:
    """An action or control, with the scope that it was declared in."""

    declaration: ast.Action | ast.Control
    scope: "Scope"


class Scope:
    def __init__(self, parent: "Scope | None" = None, path: str | None = None) -> None:
        self.parent = parent
        self.path: str = path if path is not None else parent.path if parent else ""
        self.names: dict[str, object] = {}

    def define(self, declaration: ast.Declaration, value: object) -> None:
        if declaration.name in self.names:
            raise P4Error(declaration.where, f"{declaration.name} is declared twice")
        self.names[declaration.name] = value

    def lookup(self, name: str, where: str) -> object:
        if name in self.names:
            return self.names[name]
        if self.parent is None:
            raise unsupported(where, f"{name!r}, which is not declared")
        return self.parent.lookup(name, where)

    def qualified(self, name: str) -> str:
        return f"{self.path}.{name}" if self.path else name


def expect(value: object, kind: type[T], where: str) -> T:
    if not isinstance(value, kind):
        raise unsupported(where, f"this here, where it expects {kind.__name__.lower()}")
    return value


def arguments(call: ast.Call | ast.Instance, *counts: int) -> list[ast.Node]:
    if len(call.arguments) not in counts:
        raise P4Error(call.where, f"{counts[0]} arguments are needed, not {len(call.arguments)}")
    return call.arguments
