"""The Python for the IR's statements and expressions. `python` runs what this writes.

Each of the IR's variables is a local variable that holds an int. Tables, registers and helpers
reach the code as global names.
"""

import struct
from collections.abc import Callable, Collection
from functools import cache
from itertools import count
from typing import Any

from racksched.compiler import ir
from racksched.compiler import operations as ops
from racksched.compiler.state import MatchTable, Row, State

_FORMATS = {8: "B", 16: "H", 32: "I", 64: "Q"}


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


class Writer:
    """Collects the text of some functions, and in `shared` the globals that they need."""

    def __init__(self, state: State) -> None:
        self.shared: dict[str, object] = {}
        self.deepest = 0, "the program:1"  # the depth and the place of the innermost block
        self._state = state
        self.lines: list[str] = []
        self._names: dict[ir.Var, str] = {}
        self._numbers = count()
        self._left = ""  # the flag that says that the innermost block has been left

    def share(self, value: object) -> str:
        """Gives a global name for the value."""
        self.shared[name := f"shared_{len(self.shared)}"] = value
        return name

    def define_in(self, names: dict[str, Any]) -> None:
        """Compiles the functions that have been written since the last call, into these globals."""
        text, self.lines = "\n".join(self.lines), []
        names |= self.shared
        exec(compile(text, "<p4>", "exec"), names)

    def named(self, code: str, width: int) -> ir.Var:
        """Gives a variable that stands for a piece of Python."""
        self._names[variable := ir.Var(code, width)] = code
        return variable

    def line(self, depth: int, text: str) -> None:
        """Adds a line."""
        self.lines.append(" " * depth + text)

    def whole_program(self, name: str, program: ir.Program) -> None:
        """Adds a function of a frame and its port, which gives an `Output`."""
        self.line(0, f"def {name}(data, {self.code(program.port)}):")
        self.line(1, f"{self.code(program.length)} = len(data)")
        self.body(program.body, 1)
        self.line(1, f"if not {self.code(program.sends)}: return None")
        self.line(1, "out = b''")
        for present, header in program.emitted:
            layout, runs = _runs(header)
            items = [
                self.code(ops.concatenate(run))
                + ("" if width in _FORMATS else f".to_bytes({width // 8})")
                for run, width in runs
            ]
            packed = f"{self.share(layout.pack)}({', '.join(items)})"
            self.line(1, f"if {self.code(present)}: out += {packed}")
        rest = f"data[{self.code(program.consumed)}:]"
        self.line(1, f"return {self.code(program.egress)}, out + {rest}")

    def body(self, body: ir.Body, depth: int) -> None:
        """Adds some statements. Python has no goto, so a flag skips those after a `Leave`."""
        if not body:
            self.line(depth, "pass")
        for number, statement in enumerate(body, 1):
            self._statement(statement, depth)
            if number < len(body) and _leaves(statement):
                self.line(depth, f"if not {self._left}:")
                depth += 1

    def _statement(self, statement: ir.Statement, depth: int) -> None:
        code, state = self.code, self._state
        match statement:
            case ir.Assign(target, value):
                self.line(depth, f"{code(target)} = {code(value)}")
            case ir.If(branches, otherwise):
                for number, (condition, body) in enumerate(branches):
                    self.line(depth, f"{'elif' if number else 'if'} {code(condition)}:")
                    self.body(body, depth + 1)
                if otherwise:
                    self.line(depth, "else:")
                    self.body(otherwise, depth + 1)
            case ir.Block():
                self.deepest = max(self.deepest, (depth, statement.where))
                outer, self._left = self._left, f"left_{next(self._numbers)}"
                if any(map(_leaves, statement.body)):
                    self.line(depth, f"{self._left} = False")
                self.body(statement.body, depth)
                self._left = outer
            case ir.Leave():
                self.line(depth, f"{self._left} = True")
            case ir.Lookup():
                self._lookup(statement, depth)
            case ir.Load(info, index, targets):
                columns = map(self.share, state.registers[info.name].columns.values())
                moves = [f"{code(t)} = {c}[at]" for t, c in zip(targets, columns, strict=True)]
                self._indexed(index, info.size, moves, depth)
            case ir.Store(info, index, values):
                columns = map(self.share, state.registers[info.name].columns.values())
                moves = [f"{c}[at] = +{code(v)}" for v, c in zip(values, columns, strict=True)]
                self._indexed(index, info.size, moves, depth)
            case ir.Count(counter, index):
                cells = self.share(state.counters[counter.name])
                self._indexed(index, counter.size, [f"{cells}[at] += 1"], depth)
            case ir.Clock(target):
                self.line(depth, f"{code(target)} = clock_us() & {ops.mask(target.width):#x}")
            case ir.Random(target):
                self.line(depth, f"{code(target)} = random_bits({target.width})")
            case ir.Clear(header):
                self.line(depth, " = ".join([*map(code, header.fields), "0"]))
            case ir.Extract(header, offset):
                self.extract(header, offset, header.fields, depth)

    def _indexed(self, index: ir.Expr, size: int, moves: list[str], depth: int) -> None:
        if ops.upper_bound(index) < size:
            self.line(depth, "; ".join([f"at = {self.code(index)}", *moves]))
        else:
            self.line(depth, f"if (at := {self.code(index)}) < {size}: {'; '.join(moves)}")

    def _lookup(self, lookup: ir.Lookup, depth: int) -> None:
        code, table = self.code, self._state.tables[lookup.table.name]
        find = _longest_prefix(table) if table.info.is_lpm else table.rows.get
        key = "".join(f"{code(key)}, " for key in lookup.keys)
        self.line(depth, f"row = {self.share(find)}(({key}))")
        self.line(depth, f"{code(lookup.hit)} = row is not None")
        self.line(depth, f"if row is None: row = {self.share(table)}.default")
        self.line(depth, f"{code(lookup.action)} = row[0]")
        for position, arguments in enumerate(lookup.arguments):
            if arguments:
                targets = ", ".join(map(code, arguments))
                self.line(depth, f"if row[0] == {position}: _, {targets} = row")
                if not lookup.reads_default:
                    # A shortcut may compute on an argument before it knows that the action ran.
                    self.line(depth, f"else: {' = '.join(map(code, arguments))} = 0")

    def extract(
        self, header: ir.Header, offset: int, wanted: Collection[ir.Var], depth: int
    ) -> None:
        """Adds the lines that read the `wanted` fields of a header from the frame."""
        layout, runs = _runs(header)
        wholes = [ir.Var("run", width) if run[1:] else run[0] for run, width in runs]
        targets = ", ".join(map(self.code, wholes))
        self.line(depth, f"[{targets}] = {self.share(layout.unpack_from)}(data, {offset})")
        for whole, (run, width) in zip(wholes, runs, strict=True):
            if width not in _FORMATS and any(field in wanted for field in run):
                self.line(depth, f"{self.code(whole)} = from_bytes({self.code(whole)})")
            for field in run if run[1:] else ():
                width -= field.width
                if field in wanted:
                    self._statement(ir.Assign(field, ops.bits(whole, width, field.width)), depth)

    def code(self, value: ir.Expr) -> str:
        """The Python for an expression, which can be an operand as it stands."""
        if isinstance(value, ir.Const):
            return f"({value.value:#x})"
        if isinstance(value, ir.Var):
            return self._names.setdefault(value, f"v{len(self._names)}_{value.name}")
        name, width, mask = value.name, value.width, hex(ops.mask(value.width))
        first, *rest = codes = [self.code(operand) for operand in value.operands]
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
                update = self.share(_crc(value.setting, width, name != "crc"))
                return f"{update}({first}, {rest[0]}.to_bytes({value.operands[1].width // 8}))"
        return f"({first} {name} {rest[0]})"
