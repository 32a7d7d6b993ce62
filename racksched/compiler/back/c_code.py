"""The C for statements and expressions. A subclass says where variables live."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

from racksched.compiler import ir
from racksched.compiler import operations as ops
from racksched.compiler.back import limbs
from racksched.compiler.back.layout import Layout

_RESERVED = re.compile(
    r"(auto|break|case|char|const|continue|default|do|double|else|enum|extern|float|for|goto|if"
    r"|inline|int|long|register|restrict|return|short|signed|sizeof|static|struct|switch|typedef"
    r"|union|unsigned|void|volatile|while|asm|typeof|bool|true|false|linux|unix|offsetof|errno"
    r"|u8|u16|u32|u64|p|s|at|frame|end|record|port|egress"
    r"|[0-9].*|(p4|record|get|set|find|action|control|parser|function|state)_.*)"
)
_STATEFUL = ir.Load | ir.Store | ir.Count


def safe(name: str) -> str:
    return f"the__{name}" if _RESERVED.fullmatch(name) else name


class CodeWriter(ABC):
    def __init__(self, program: ir.Program) -> None:
        self.program = program
        self.layout = Layout(program)

    @abstractmethod
    def variable(self, variable: ir.Var) -> str: ...

    @abstractmethod
    def assign(self, target: ir.Var, code: str) -> str: ...

    @abstractmethod
    def bytes_of(self, header: ir.Header, offset: int, width: int) -> str | None:
        """Where the header starts, for a read of these bits; None if it is not kept as bytes."""

    @abstractmethod
    def block(self, block: ir.Block) -> Iterator[str]: ...

    @abstractmethod
    def leave(self) -> str: ...

    def locked(self, body: ir.Body, dropped: str) -> list[str]:
        """One packet at a time has the registers, so packets keep their order as in a pipeline."""
        stateful = [any(isinstance(each, _STATEFUL) for each in ir.walk([s])) for s in body]
        lines = []
        for number, statement in enumerate(body):
            if stateful[number] and not any(stateful[:number]):
                lines.append(f"    if (!p4_lock(&s->lock)) return {dropped};")
            lines += self.body([statement])
            if stateful[number] and not any(stateful[number + 1 :]):
                lines.append("    p4_unlock(&s->lock);")
        return lines

    def body(self, body: ir.Body) -> list[str]:
        return [f"    {line}" for statement in body for line in self._statement(statement)]

    def _statement(self, statement: ir.Statement) -> Iterator[str]:
        code, layout = self.bare, self.layout
        match statement:
            case ir.Assign(target, value):
                yield self.assign(target, code(value))
            case ir.If(branches, otherwise):
                for number, (condition, body) in enumerate(branches):
                    yield f"{'} else ' * bool(number)}if ({code(condition)}) {{"
                    yield from self.body(body)
                yield from ["} else {", *self.body(otherwise), "}"] if otherwise else "}"
            case ir.Block():
                yield from self.block(statement)
            case ir.Leave():
                yield self.leave()
            case ir.Lookup():
                yield from self._lookup(statement)
            case ir.Load(register, index, targets):
                cell = f"s->{layout.registers[register.name].name}[at]"
                moves = [self.assign(each, f"{cell}[{n}]") for n, each in enumerate(targets)]
                yield from self.indexed(index, register.size, moves)
            case ir.Store(register, index, values):
                cell = f"s->{layout.registers[register.name].name}[at]"
                moves = [f"{cell}[{n}] = {code(each)};" for n, each in enumerate(values)]
                yield from self.indexed(index, register.size, moves)
            case ir.Count(counter, index):
                moves = [f"s->{layout.counters[counter.name].name}[at]++;"]
                yield from self.indexed(index, counter.size, moves)
            case ir.Random(target):
                yield self.assign(target, f"p4_random() & {ops.mask(target.width):#x}")
            case ir.Clear(header):
                size = -(-sum(field.width for field in header.fields) // 8)
                yield f"p4_clear(p->{safe(header.name)}, {size});"
            case ir.Extract(header, offset):
                copy = f"p4_copy(p->{safe(header.name)}, frame + {offset}, {header.size});"
                yield f"if (frame + {offset + header.size} <= end) {copy}"

    def indexed(self, index: ir.Expr, size: int, moves: list[str]) -> list[str]:
        start = [
            "{",
            f"    u64 at = {self.bare(index)};",
            *["    P4_OPAQUE(at);"] * (not isinstance(index, ir.Const)),
        ]
        return [*start, f"    if (at < {size}) {{", *(" " * 8 + m for m in moves), "    }", "}"]

    def _lookup(self, lookup: ir.Lookup) -> Iterator[str]:
        table, limbs_given, keys = self.layout.tables[lookup.table.name], iter(lookup.keys), []
        for _, width in lookup.table.keys if lookup.keys else ():
            keys += [next(limbs_given) for _ in limbs.widths(width)][::-1]
        words = ops.pieces(ops.concatenate(keys), limbs.LIMB)[::-1] if keys else [ops.FALSE]
        name = table.name
        yield "{"
        yield f"    const struct {name}_record *record ="
        yield f"        find_{name}(s, {', '.join(map(self.bare, words))});"
        yield "    " + self.assign(lookup.hit, "record != 0")
        yield f"    if (!record) record = record_{name}(s, P4_LINK(s->{name}.default_record));"
        yield "    " + self.assign(lookup.action, "record->action")
        for arguments in lookup.arguments:
            for number, argument in enumerate(arguments):
                yield "    " + self.assign(argument, f"record->data[{number}]")
        yield "}"

    def bare(self, value: ir.Expr) -> str:
        code = self.code(value)
        return code[1:-1] if code.startswith("(") else code

    def _wide(self, value: ir.Expr) -> str:
        """As a u64. C would take a small constant or a comparison as an int."""
        return self.code(value) if isinstance(value, ir.Var) else f"(u64){self.code(value)}"

    def code(self, value: ir.Expr) -> str:
        if isinstance(value, ir.Const):
            return str(value.value) if value.value < 10 else hex(value.value)
        if isinstance(value, ir.Var):
            return self.variable(value)
        name, operands, width = value.name, value.operands, value.width
        mask = hex(ops.mask(width))
        match name:
            case "+" | "-" | "*":
                return f"(({self._wide(operands[0])} {name} {self.code(operands[1])}) & {mask})"
            case "!":
                return f"(!{self.code(operands[0])})"
            case "?":
                return "({} ? {} : {})".format(*map(self.code, operands))
            case "<<":
                return "(p4_shift_left({}, {}) & {})".format(*map(self.bare, operands), mask)
            case ">>":
                return "p4_shift_right({}, {})".format(*map(self.bare, operands))
            case "bits":
                shifted = f" >> {value.setting}" * bool(value.setting)
                return f"({self._wide(operands[0])}{shifted} & {mask})"
            case "++":
                terms = []
                for code, taken in self._runs(operands):
                    width -= taken
                    terms += [code + f" << {width}" * bool(width)] if code else []
                return f"({' | '.join(terms)})"
            case "sum16":
                return f"p4_fold16({' + '.join(map(self._wide, operands))})"
            case "crc" | "crc_reflected":
                settings = [operands[1].width, hex(value.setting), *[width] * (name == "crc")]
                return f"p4_{name}({', '.join([*map(self.bare, operands), *map(str, settings)])})"
        return f"({f' {name} '.join(map(self.code, operands))})"

    def _runs(self, parts: tuple[ir.Expr, ...]) -> Iterator[tuple[str | None, int]]:
        """Code, or None for zeros, and a width. Fields that lie side by side take one load."""
        runs: list[list[Any]] = []
        for part in parts:
            last = runs[-1][-1] if runs else None
            follows = (
                isinstance(last, ir.Var)
                and isinstance(part, ir.Var)
                and last.header
                and (part.header, part.offset) == (last.header, last.offset + last.width)
                and self.bytes_of(last.header, part.offset, part.width)
            )
            if follows:
                runs[-1].append(part)
            else:
                runs.append([part])
        for first, *more in runs:
            width = first.width + sum(each.width for each in more)
            if more:
                start = self.bytes_of(first.header, first.offset, width)
                yield f"p4_get({start}, {first.offset}, {width})", width
            else:
                yield None if first == ir.Const(0, width) else self._wide(first), width
