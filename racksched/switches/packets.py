"""Compiles parsers and deparsers. The function's `data` is the frame and `at` the offset."""

import struct

from racksched.switches import operators
from racksched.switches import syntax as ast
from racksched.switches.compiler import Compiler
from racksched.switches.lexer import unsupported
from racksched.switches.values import (
    Bits,
    Function,
    Object,
    Scope,
    Struct,
    arguments,
    expect,
)

_FORMATS = {8: "B", 16: "H", 32: "I", 64: "Q"}


def _layout(header: Struct, where: str) -> tuple[struct.Struct, list[tuple[list[Bits], int]]]:
    """Groups the fields into runs of whole bytes, each one item of the struct."""
    runs: list[tuple[list[Bits], int]] = []
    run, width = [], 0
    for field in header.leaves():
        run.append(field)
        width += field.width or 0
        if width % 8 == 0:
            runs.append((run, width))
            run, width = [], 0
    if run or not header.valid or not runs:
        raise unsupported(where, "anything here but a header of whole bytes")
    return struct.Struct("!" + "".join(_FORMATS.get(w, f"{w // 8}s") for _, w in runs)), runs


def packet_in(compiler: Compiler) -> Object:
    def extract(call: ast.Call, scope: Scope) -> None:
        header = expect(compiler.value(arguments(call, 1)[0], scope), Struct, call.where)
        layout, runs = _layout(header, call.where)
        names = [run[0].code if len(run) == 1 else compiler.fresh() for run, _ in runs]
        compiler.emit(f"{', '.join(names)}, = {compiler.share(layout.unpack_from)}(data, at)")
        compiler.emit(f"at += {layout.size}; {header.valid} = 1")
        for name, (run, width) in zip(names, runs, strict=True):
            if width not in _FORMATS:
                compiler.emit(f"{name} = from_bytes({name})")
            top = width
            for field in run if len(run) > 1 else ():
                low = top - (field.width or 0)
                part = operators.take_slice(Bits(name, width), top - 1, low, call.where)
                compiler.emit(f"{field.code} = {part.code}")
                top = low

    def advance(call: ast.Call, scope: Scope) -> None:
        bits = compiler.constant(arguments(call, 1)[0], scope)
        if bits % 8 or bits < 0:
            raise unsupported(call.where, "advancing by part of a byte")
        compiler.emit(f"at += {bits // 8}")

    compiler.globals.update(from_bytes=int.from_bytes, TooShort=struct.error)
    return Object({"extract": Function(extract), "advance": Function(advance)})


def packet_out(compiler: Compiler) -> Object:
    """Appends to the function's `out`."""

    def emit(call: ast.Call, scope: Scope) -> None:
        value = expect(compiler.value(arguments(call, 1)[0], scope), Struct, call.where)
        for header in value.headers():
            layout, runs = _layout(header, call.where)
            items = [
                operators.concatenate(run, call.where).code
                + ("" if width in _FORMATS else f".to_bytes({width // 8})")
                for run, width in runs
            ]
            packed = f"{compiler.share(layout.pack)}({', '.join(items)})"
            compiler.emit(f"if {header.valid}: out += {packed}")

    return Object({"emit": Function(emit)})


def run_parser(compiler: Compiler, parser: ast.Control, scope: Scope) -> None:
    """After a short frame or an unmatched select, ingress goes on with what was parsed."""
    compiler.run_control(parser, scope)

    def enter(name: ast.Name, path: tuple[str, ...]) -> None:
        if name.text == "accept":
            return
        if name.text in path:
            raise unsupported(name.where, "loops in a parser")
        state = expect(scope.lookup(name.text, name.where), ast.State, name.where)
        compiler.statement(state.body, scope)
        keys = [compiler.bits(key, scope) for key in state.selector]
        # Neighbouring cases that lead to one state share its code.
        branches: list[tuple[list[str], ast.Name]] = []
        for patterns, target in state.cases:
            if not branches or branches[-1][1].text != target.text:
                branches.append(([], target))
            branches[-1][0].append(compiler.matches(keys, patterns, scope))
        for number, (conditions, target) in enumerate(branches):
            with compiler.nested(f"{'elif' if number else 'if'} {' or '.join(conditions)}"):
                enter(target, (*path, name.text))

    with compiler.nested("try"):
        enter(ast.Name(parser.where, "start"), ())
    compiler.emit("except TooShort: pass")
