"""Parts that both architectures' externs are built from."""

from collections.abc import Callable

from racksched.switches import syntax as ast
from racksched.switches.compiler import Compiler
from racksched.switches.lexer import unsupported
from racksched.switches.values import Bits, Function, Object, Scope, arguments, expect

_MAX_CELLS = 1 << 22


def enum(*members: str) -> Object:
    return Object({member: member for member in members})


def option(compiler: Compiler, node: ast.Node, scope: Scope) -> str:
    """An enum's member. Only the supported ones are declared."""
    return expect(compiler.value(node, scope), str, node.where)


def size(compiler: Compiler, node: ast.Node, scope: Scope) -> int:
    if not 0 < (cells := compiler.constant(node, scope)) <= _MAX_CELLS:
        raise unsupported(node.where, f"{cells} cells")
    return cells


def type_arguments(node: ast.Instance, wanted: int) -> list[ast.Type]:
    if len(node.type.arguments) != wanted:
        raise unsupported(node.where, f"{node.type.name} without its {wanted} type arguments")
    return node.type.arguments


def counter(compiler: Compiler) -> Callable[[ast.Instance, Scope], Object]:
    def build(node: ast.Instance, scope: Scope) -> Object:
        length, kind = arguments(node, 2)
        option(compiler, kind, scope)
        cells = [0] * size(compiler, length, scope)
        compiler.state.counters[scope.qualified(node.name)] = cells
        name = compiler.share(cells)

        def count(call: ast.Call, caller: Scope) -> None:
            index = compiler.bits(arguments(call, 1)[0], caller).code
            compiler.emit(f"if {index} < {len(cells)}: {name}[{index}] += 1")

        return Object({"count": Function(count)})

    return build


def ones_complement_sum(parts: list[Bits], where: str) -> str:
    """Code for a number that is congruent, modulo 0xffff, to the sum of the 16-bit words."""
    terms, offset = [], 0
    for part in reversed(parts):
        terms.append(f"({part.code} << {offset % 16})" if offset % 16 else part.code)
        offset += part.width or 0
    if offset % 16 or not all(part.width for part in parts):
        raise unsupported(where, "a checksum over anything but whole 16-bit words")
    return f"({' + '.join(terms) or 0})"


def internet_checksum(compiler: Compiler, parts: list[Bits], where: str) -> Bits:
    total = compiler.snapshot(Bits(ones_complement_sum(parts, where), None)).code
    return Bits(f"(-{total} % 65535 if {total} else 65535)", 16)
