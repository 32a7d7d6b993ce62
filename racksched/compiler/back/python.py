"""The IR as one Python function."""

import random
import struct
from collections.abc import Callable
from functools import cache
from itertools import count

from racksched.compiler import ir
from racksched.compiler import operations as ops
from racksched.compiler.source import unsupported
from racksched.compiler.state import MatchTable, Output, Register, Row, State, replicate

_FORMATS = {8: "B", 16: "H", 32: "I", 64: "Q"}


class PythonProgram:
    """`process(frame, port)` gives the egress and the frame, or None for a drop."""

    def __init__(
        self, program: ir.Program, random_bits: Callable[[int], int] = random.getrandbits
    ) -> None:
        self.state = State(
            {info.name: MatchTable(info) for info in program.tables},
            {
                info.name: Register(info, {n: [first] * info.size for n, _, first in info.columns})
                for info in program.registers
            },
            {info.name: [0] * info.size for info in program.counters},
        )
        writer = _Writer(self.state)
        try:
            code = compile(writer.function(program), "<p4>", "exec")
        except (RecursionError, SyntaxError, MemoryError):
            raise unsupported(writer.deepest[1], "nesting this deep") from None
        names = writer.shared | {"random_bits": random_bits, "from_bytes": int.from_bytes}
        exec(code, names)
        self.process: Callable[[bytes, int], Output] = names["process"]  # type: ignore[assignment]

    def outputs(self, frame: bytes, port: int) -> list[tuple[int, bytes]]:
        return replicate(self.process(frame, port), port, self.state.groups)


@cache
def _crc(polynomial: int, width: int, reflected: bool) -> Callable[[int, bytes], int]:
    def step(value: int) -> int:
        for _ in range(8):
            if reflected:
                value = value >> 1 ^ polynomial * (value & 1)
            else:
                value = (value << 1 & ops.mask(width)) ^ polynomial * (value >> width - 1)
        return value

    top, low = width - 8, ops.mask(width - 8)
    table = [step(byte if reflected else byte << top) for byte in range(256)]

    def update(value: int, data: bytes) -> int:
        for byte in data:
            if reflected:
                value = value >> 8 ^ table[value & 255 ^ byte]
            else:
                value = (value & low) << 8 ^ table[value >> top ^ byte]
        return value

    return update


def _longest_prefix(table: MatchTable) -> Callable[[tuple[int]], Row | None]:
    width, get = table.info.keys[0][1], table.rows.get

    def find(key: tuple[int]) -> Row | None:
        for length in table.lengths:
            if row := get((key[0] >> width - length << width - length, length)):
                return row
        return None

    return find


def _runs(header: ir.Header) -> tuple[struct.Struct, list[tuple[list[ir.Var], int]]]:
    """Groups the fields into runs of whole bytes, each one item of the struct."""
    runs, run, width = [], [], 0
    for field in header.fields:
        run.append(field)
        width += field.width
        if width % 8 == 0:
            runs.append((run, width))
            run, width = [], 0
    return struct.Struct("!" + "".join(_FORMATS.get(w, f"{w // 8}s") for _, w in runs)), runs


def _leaves(statement: ir.Statement) -> bool:
    return any(isinstance(each, ir.Leave) for each in ir.walk([statement], into_blocks=False))


class _Writer:
    def __init__(self, state: State) -> None:
        self.shared: dict[str, object] = {}
        self.deepest = 0, "the program:1"
        self._state = state
        self._lines: list[str] = []
        self._numbers = count()
        self._left = ""  # the flag that says that the innermost block has been left

    def _share(self, value: object) -> str:
        self.shared[name := f"shared_{len(self.shared)}"] = value
        return name

    def _line(self, depth: int, text: str) -> None:
        self._lines.append(" " * depth + text)

    def function(self, program: ir.Program) -> str:
        self._line(0, f"def process(data, {self._code(program.port)}):")
        self._line(1, f"{self._code(program.length)} = len(data)")
        self._body(program.body, 1)
        self._line(1, f"if not {self._code(program.sends)}: return None")
        self._line(1, "out = b''")
        for present, header in program.emitted:
            layout, runs = _runs(header)
            items = [
                self._code(ops.concatenate(run))
                + f".to_bytes({width // 8})" * (width not in _FORMATS)
                for run, width in runs
            ]
            packed = f"{self._share(layout.pack)}({', '.join(items)})"
            self._line(1, f"if {self._code(present)}: out += {packed}")
        rest = f"data[{self._code(program.consumed)}:]"
        self._line(1, f"return {self._code(program.egress)}, out + {rest}")
        return "\n".join(self._lines)

    def _body(self, body: ir.Body, depth: int) -> None:
        if not body:
            self._line(depth, "pass")
        for number, statement in enumerate(body, 1):
            self._statement(statement, depth)
            if number < len(body) and _leaves(statement):
                self._line(depth, f"if not {self._left}:")
                depth += 1

    def _statement(self, statement: ir.Statement, depth: int) -> None:
        code, state = self._code, self._state
        match statement:
            case ir.Assign(target, value):
                self._line(depth, f"{code(target)} = {code(value)}")
            case ir.If(branches, otherwise):
                for number, (condition, body) in enumerate(branches):
                    self._line(depth, f"{'elif' if number else 'if'} {code(condition)}:")
                    self._body(body, depth + 1)
                if otherwise:
                    self._line(depth, "else:")
                    self._body(otherwise, depth + 1)
            case ir.Block():
                self.deepest = max(self.deepest, (depth, statement.where))
                outer, self._left = self._left, f"left_{next(self._numbers)}"
                if any(map(_leaves, statement.body)):
                    self._line(depth, f"{self._left} = False")
                self._body(statement.body, depth)
                self._left = outer
            case ir.Leave():
                self._line(depth, f"{self._left} = True")
            case ir.Lookup():
                self._lookup(statement, depth)
            case ir.Load(info, index, targets):
                columns = map(self._share, state.registers[info.name].columns.values())
                moves = [f"{code(t)} = {c}[at]" for t, c in zip(targets, columns, strict=True)]
                self._indexed(index, info.size, moves, depth)
            case ir.Store(info, index, values):
                columns = map(self._share, state.registers[info.name].columns.values())
                moves = [f"{c}[at] = +{code(v)}" for v, c in zip(values, columns, strict=True)]
                self._indexed(index, info.size, moves, depth)
            case ir.Count(counter, index):
                cells = self._share(state.counters[counter.name])
                self._indexed(index, counter.size, [f"{cells}[at] += 1"], depth)
            case ir.Random(target):
                self._line(depth, f"{code(target)} = random_bits({target.width})")
            case ir.Clear(header):
                self._line(depth, " = ".join([*map(code, header.fields), "0"]))
            case ir.Extract():
                self._extract(statement, depth)

    def _indexed(self, index: ir.Expr, size: int, moves: list[str], depth: int) -> None:
        self._line(depth, f"if (at := {self._code(index)}) < {size}: {'; '.join(moves)}")

    def _lookup(self, lookup: ir.Lookup, depth: int) -> None:
        code, table = self._code, self._state.tables[lookup.table.name]
        find = _longest_prefix(table) if table.info.is_lpm else table.rows.get
        key = "".join(f"{code(key)}, " for key in lookup.keys)
        self._line(depth, f"row = {self._share(find)}(({key}))")
        self._line(depth, f"{code(lookup.hit)} = row is not None")
        self._line(depth, f"if row is None: row = {self._share(table)}.default")
        self._line(depth, f"{code(lookup.action)} = row[0]")
        for position, arguments in enumerate(lookup.arguments):
            if arguments:
                targets = ", ".join(map(code, arguments))
                self._line(depth, f"if row[0] == {position}: _, {targets} = row")

    def _extract(self, extract: ir.Extract, depth: int) -> None:
        layout, runs = _runs(extract.header)
        wholes = [ir.Var(f"_{n}", w) if run[1:] else run[0] for n, (run, w) in enumerate(runs)]
        targets = ", ".join(map(self._code, wholes))
        self._line(
            depth, f"[{targets}] = {self._share(layout.unpack_from)}(data, {extract.offset})"
        )
        for whole, (run, width) in zip(wholes, runs, strict=True):
            if width not in _FORMATS:
                self._line(depth, f"{self._code(whole)} = from_bytes({self._code(whole)})")
            for field in run if run[1:] else ():
                width -= field.width
                self._statement(ir.Assign(field, ops.bits(whole, width, field.width)), depth)

    def _code(self, value: ir.Expr) -> str:
        if isinstance(value, ir.Const):
            return f"({value.value:#x})"
        if isinstance(value, ir.Var):
            return f"v_{value.name}"
        name, width, mask = value.name, value.width, hex(ops.mask(value.width))
        first, *rest = codes = [self._code(operand) for operand in value.operands]
        match name:
            case "+" | "-" | "*":
                return f"({first} {name} {rest[0]} & {mask})"
            case "&&" | "||":
                return f"({(' and ' if name == '&&' else ' or ').join(codes)})"
            case "!":
                return f"(not {first})"
            case "?":
                return f"({rest[0]} if {first} else {rest[1]})"
            case "<<":
                return f"({first} << min({rest[0]}, {width}) & {mask})"
            case "bits":
                shifted = f"{first} >> {value.setting}" if value.setting else first
                is_top = value.setting + width == value.operands[0].width
                return f"({shifted})" if is_top else f"({shifted} & {mask})"
            case "++":
                terms = []
                for operand, code in zip(value.operands, codes, strict=True):
                    width -= operand.width
                    if operand != ir.Const(0, operand.width):
                        terms.append(f"{code} << {width}" if width else code)
                return f"({' | '.join(terms)})"
            case "sum16":
                return f"((total := {' + '.join(codes)}) and (total - 1) % 65535 + 1)"
            case "crc" | "crc_reflected":
                update = self._share(_crc(value.setting, width, name != "crc"))
                return f"{update}({first}, {rest[0]}.to_bytes({value.operands[1].width // 8}))"
        return f"({first} {name} {rest[0]})"
