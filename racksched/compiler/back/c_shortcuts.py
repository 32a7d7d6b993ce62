"""A program's shortcuts as one C function, whose variables are all its own."""

import math
from collections.abc import Iterator

from racksched.compiler import ir
from racksched.compiler import operations as ops
from racksched.compiler.back.c_code import CodeWriter, safe
from racksched.compiler.back.shortcuts import Places, Shortcut, find_shortcuts, length_needed

_HEAD = """// Compiled from P4: copies of program.h for its usual packets.
#include "program.h"

enum { P4_DROPPED = -1, P4_NO_SHORTCUT = -2 };

// The egress, or one of the above.
P4_INLINE long p4_shortcut(struct state *restrict s, u8 *frame, const u8 *end, u64 port) {"""
# A load of a field may overhang it by this many bytes.
_OVERHANG = {3: 1, 5: 3, 6: 2, 7: 1}


def shortcuts_to_c(program: ir.Program, wanted: bool) -> str:
    found = find_shortcuts(program) if wanted else None
    lines = _Writer(program, found[1]).lines(found[0]) if found else []
    return "\n".join([_HEAD, *lines, "    return P4_NO_SHORTCUT;", "}", ""])


class _Writer(CodeWriter):
    def __init__(self, program: ir.Program, places: Places) -> None:
        super().__init__(program)
        self._places = dict(places)
        self._reach = max(offset + header.size for header, offset in places)
        self._locals: dict[ir.Var, None] = {}
        self._blocks: list[str] = []
        self._labels = 0
        self._touched = self._reach

    def lines(self, root: Shortcut) -> list[str]:
        body = self._shortcut(root)
        starts = {self.program.port: "port", self.program.length: "end - frame"}
        return [
            f"    if (frame + {self._touched} > end) return P4_NO_SHORTCUT;",
            *(f"    P4_LOCAL {safe(each.name)} = {starts.get(each, 0)};" for each in self._locals),
            *body,
        ]

    def _shortcut(self, shortcut: Shortcut) -> list[str]:
        lines = self.body(shortcut.before)
        if shortcut.rest is not None:
            sends, egress = map(self.code, (self.program.sends, self.program.egress))
            lines += self.locked(shortcut.rest, "P4_DROPPED")
            return [*lines, f"    return {sends} ? (long){egress} : P4_DROPPED;"]
        for test, way in shortcut.ways:
            if (length_needed(test, self.program) or math.inf) <= self._reach:
                continue
            inner = ["    return P4_NO_SHORTCUT;"] if way.gives_up else self._shortcut(way)
            if test == ops.TRUE:
                return lines + inner
            shown = self.bare(test) if way.gives_up else f"P4_LIKELY({self.bare(test)})"
            lines += [f"    if ({shown}) {{", *(f"    {line}" for line in inner), "    }"]
        return [*lines, "    return P4_NO_SHORTCUT;"]

    def indexed(self, index: ir.Expr, size: int, moves: list[str]) -> list[str]:
        """A mask needs no branch. Only a shortcut may risk that the verifier loses track."""
        if (
            isinstance(index, ir.Const)
            or (most := ops.mask(ops.upper_bound(index).bit_length())) >= size
        ):
            return super().indexed(index, size, moves)
        at = f"    u64 at = {self.code(index)} & {most:#x};"
        return ["{", at, *(f"    {move}" for move in moves), "}"]

    def bytes_of(self, header: ir.Header, offset: int, width: int) -> str | None:
        if header not in self._places:
            return None
        start, last = self._places[header], offset + width - min(width, 32)
        size = -(-(last % 8 + min(width, 32)) // 8)
        self._touched = max(self._touched, start + last // 8 + size + _OVERHANG.get(size, 0))
        return f"frame + {start}"

    def variable(self, variable: ir.Var) -> str:
        if variable.header and (
            at := self.bytes_of(variable.header, variable.offset, variable.width)
        ):
            return f"p4_get({at}, {variable.offset}, {variable.width})"
        self._locals[variable] = None
        return safe(variable.name)

    def assign(self, target: ir.Var, code: str) -> str:
        if target.header and (at := self.bytes_of(target.header, target.offset, target.width)):
            return f"p4_set({at}, {target.offset}, {target.width}, {code}); // {target.name}"
        return f"{self.variable(target)} = {code};"

    def block(self, block: ir.Block) -> Iterator[str]:
        self._labels += 1
        self._blocks.append(label := f"end_{self._labels}")
        lines = self.body(block.body)
        self._blocks.pop()
        yield from [f"{{ // {block.kind} {block.name}, {block.where}", *lines, "}"]
        yield from [f"{label}:;"] * any(f"goto {label};" in line for line in lines)

    def leave(self) -> str:
        return f"goto {self._blocks[-1]};"
