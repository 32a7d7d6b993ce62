"""Writes LLVM instructions, or none where the result is a constant."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import count

from racksched.compiler import ir
from racksched.compiler import operations as ops

Value = ir.Const | ir.Var  # a variable is one of LLVM's, and is never written again
_ESCAPE = "\\"  # comes before each byte of a string, in hexadecimal
_INSTRUCTIONS = {
    "+": "add",
    "-": "sub",
    "*": "mul",
    "&": "and",
    "|": "or",
    "^": "xor",
    "%": "urem",
    "==": "icmp eq",
    "!=": "icmp ne",
    "<": "icmp ult",
    "<=": "icmp ule",
    ">": "icmp ugt",
    ">=": "icmp uge",
}


def storage_bits(width: int) -> int:
    """The width of the smallest integer in memory that holds `width` bits."""
    return max(8, 1 << (width - 1).bit_length())


@dataclass(frozen=True)
class Place:
    """A number in memory, or the first of an array: past an argument, or in a constant."""

    base: int | bytes
    offset: int
    width: int

    def pack(self, value: int) -> bytes:
        """A value's bytes, as they would lie here."""
        return value.to_bytes(self.width // 8, sys.byteorder)


def _bare(value: Value) -> str:
    return str(value.value) if isinstance(value, ir.Const) else value.name


def _typed(value: Value) -> str:
    return f"i{value.width} {_bare(value)}"


def _constant(expression: ir.Expr) -> ir.Const:
    assert isinstance(expression, ir.Const)
    return expression


class Code:
    """The text of an LLVM module. Each method that computes gives the value that has its result."""

    def __init__(self) -> None:
        self._lines: list[str] = []
        self._constants: dict[bytes, str] = {}
        self._numbers = count()
        self._current = ""
        self._known: dict[str, ir.Var] = {}  # what this basic block has computed already
        self.possible: dict[ir.Var, set[int]] = {}  # for those that can have only a few values

    def mark(self) -> int:
        """A point that `undo` can go back to."""
        return len(self._lines)

    def undo(self, mark: int) -> None:
        """Takes back the instructions since `mark`, which must be in this basic block."""
        names = {line.partition(" ")[0] for line in self._lines[mark:]}
        self._known = {text: v for text, v in self._known.items() if v.name not in names}
        del self._lines[mark:]

    def text(self) -> str:
        """The whole module so far."""
        constants = (
            f'{name} = private constant [{len(data)} x i8] c"\\{data.hex(_ESCAPE)}", align 16'
            for data, name in self._constants.items()
        )
        return "\n".join([*constants, *self._lines, ""])

    def begin(self, name: str, pointers: int) -> None:
        """Starts a function that takes so many pointers."""
        parameters = ", ".join(f"i8* noalias %p{number}" for number in range(pointers))
        self._lines.append(f"define void @{name}({parameters}) nounwind {{")
        self.start(self.label())

    def end(self) -> None:
        """Ends the function."""
        self._lines += ["ret void", "}"]

    def label(self) -> str:
        """A new name for a basic block."""
        return f"b{next(self._numbers)}"

    def start(self, label: str) -> None:
        """Starts a basic block."""
        self._current, self._known = label, {}
        self._lines.append(f"{label}:")

    def jump(self, label: str) -> str:
        """Ends the basic block with a jump to `label`, and gives the ended block's own label."""
        self._lines.append(f"br label %{label}")
        return self._current

    def fork(self, condition: Value) -> str:
        """Goes on where the condition holds, and gives the label for where it does not."""
        holds, fails = self.label(), self.label()
        self._lines.append(f"br {_typed(condition)}, label %{holds}, label %{fails}")
        self.start(holds)
        return fails

    def merge(self, arriving: Sequence[tuple[str, Value]]) -> Value:
        """The value at the start of a block, given what arrives from each block before it."""
        first = arriving[0][1]
        if all(value is first or value == first for _, value in arriving):
            return first
        ways = ", ".join(f"[{_bare(value)}, %{label}]" for label, value in arriving)
        merged = self._emit(first.width, f"phi i{first.width} {ways}")
        return self._one_of(merged, [value for _, value in arriving])

    def _emit(self, width: int, instruction: str) -> ir.Var:
        if instruction not in self._known:
            self._known[instruction] = result = ir.Var(f"%v{next(self._numbers)}", width)
            self._lines.append(f"{result.name} = {instruction}")
        return self._known[instruction]

    def _address(self, place: Place, index: Value | None) -> str:
        base, kind = f"%p{place.base!r}" if isinstance(place.base, int) else "", f"i{place.width}"
        if isinstance(place.base, bytes):
            name = self._constants.setdefault(place.base, f"@table{len(self._constants)}")
            base = self._emit(0, f"bitcast [{len(place.base)} x i8]* {name} to i8*").name
        start = self._emit(0, f"getelementptr i8, i8* {base}, i64 {place.offset}").name
        first = self._emit(0, f"bitcast i8* {start} to {kind}*").name
        if index is not None:
            first = self._emit(0, f"getelementptr {kind}, {kind}* {first}, {_typed(index)}").name
        return f"{kind}* {first}, align 1"

    def load(self, place: Place, index: Value | None = None) -> Value:
        """Reads a place, or the element `index` of the array that starts there."""
        return self._emit(place.width, f"load i{place.width}, {self._address(place, index)}")

    def store(self, place: Place, value: Value, index: Value | None = None) -> None:
        """Writes a place, or the element `index` of the array that starts there."""
        stored, address = self.resize(value, place.width), self._address(place, index)
        self._lines.append(f"store {_typed(stored)}, {address}")
        self._known = {text: v for text, v in self._known.items() if not text.startswith("load")}

    def binary(self, name: str, left: Value, right: Value | int) -> Value:
        """As `operations.binary`."""
        other = ops.const(right, left.width) if isinstance(right, int) else right
        if not isinstance(folded := ops.binary(name, left, other), ir.Op):
            return folded
        if isinstance(other, ir.Const) and name in ops.COMPARISONS and left in self.possible:
            answers = {ops.COMPARISONS[name](each, other.value) for each in self.possible[left]}
            if len(answers) == 1:
                return ir.Const(int(answers.pop()), 1)
        if name == "<=" and other == ops.const(-1, left.width):
            return ops.TRUE
        if name == "-" and other == ir.Const(0, left.width):
            return left
        if name == "&" and ir.Const(0, left.width) in (left, other):
            return ir.Const(0, left.width)
        if name == "|" and (ones := ops.const(-1, left.width)) in (left, other):
            return ones
        return self._emit(folded.width, f"{_INSTRUCTIONS[name]} {_typed(left)}, {_bare(other)}")

    def choose(self, condition: Value, chosen: Value, otherwise: Value) -> Value:
        """As `operations.choose`."""
        if isinstance(condition, ir.Const) or chosen == otherwise:
            return otherwise if condition == ops.FALSE else chosen
        operands = ", ".join(map(_typed, (condition, chosen, otherwise)))
        return self._one_of(self._emit(chosen.width, f"select {operands}"), (chosen, otherwise))

    def _one_of(self, result: ir.Var, values: Sequence[Value]) -> ir.Var:
        each = [{v.value} if isinstance(v, ir.Const) else self.possible.get(v) for v in values]
        if all(each):
            self.possible[result] = set().union(*filter(None, each))
        return result

    def resize(self, value: Value, width: int) -> Value:
        """As `operations.resize`."""
        if isinstance(value, ir.Const):
            return ops.const(value.value, width)
        if width == value.width:
            return value
        cast = "zext" if width > value.width else "trunc"
        return self._emit(width, f"{cast} {_typed(value)} to i{width}")

    def shift(self, name: str, value: Value, places: Value | int) -> Value:
        """As `operations.shift`."""
        instruction, width = "shl" if name == "<<" else "lshr", value.width
        if isinstance(places, ir.Var):
            wide = self.resize(places, max(places.width, 32))
            moved = f"{instruction} {_typed(value)}, {_bare(self.resize(places, width))}"
            inside = self.binary("<", wide, width)
            return self.choose(inside, self._emit(width, moved), ir.Const(0, width))
        steps = places if isinstance(places, int) else places.value
        if isinstance(value, ir.Const) or steps >= width:
            return _constant(ops.shift(name, value, steps)) if steps else value
        return self._emit(width, f"{instruction} {_typed(value)}, {steps}") if steps else value

    def bits(self, value: Value, low: int, width: int) -> Value:
        """As `operations.bits`."""
        return self.resize(self.shift(">>", value, low), width)

    def concatenate(self, parts: Sequence[Value]) -> Value:
        """As `operations.concatenate`."""
        low = width = sum(part.width for part in parts)
        whole: Value = ir.Const(0, width)
        for part in parts:
            low -= part.width
            whole = self.binary("|", whole, self.shift("<<", self.resize(part, width), low))
        return whole

    def operate(self, op: ir.Op, operands: list[Value]) -> Value:
        """Any of the IR's operations, on operands that have been computed."""
        first, *rest = operands
        match op.name:
            case "&&" | "||":
                return reduce(lambda a, b: self.binary(op.name[0], a, b), operands)
            case "!":
                return self.binary("^", first, 1)
            case "?":
                return self.choose(first, *rest)
            case "<<" | ">>":
                return self.shift(op.name, first, rest[0])
            case "bits":
                return self.bits(first, op.setting, op.width)
            case "++":
                return self.concatenate(operands)
            case "sum16":
                terms = (self.resize(each, 64) for each in operands)
                total = reduce(lambda a, b: self.binary("+", a, b), terms)
                folded = self.binary("+", self.binary("%", self.binary("-", total, 1), 0xFFFF), 1)
                return self.resize(self.choose(self.binary("==", total, 0), total, folded), 16)
            case "crc" | "crc_reflected":
                return self._crc(first, rest[0], op.setting, op.name != "crc")
        return self.binary(op.name, first, rest[0])

    def _crc(self, value: Value, data: Value, polynomial: int, reflected: bool) -> Value:
        width, toward = value.width, ">>" if reflected else "<<"

        def stepped(byte: int) -> int:
            cell = byte if reflected else byte << width - 8
            for _ in range(8):
                carry = cell & 1 if reflected else cell >> width - 1
                cell = (
                    cell >> 1 if reflected else cell << 1 & ops.mask(width)
                ) ^ polynomial * carry
            return cell

        cell = Place(b"", 0, storage_bits(width))
        table = Place(b"".join(cell.pack(stepped(byte)) for byte in range(256)), 0, cell.width)
        for low in reversed(range(0, data.width, 8)):
            leading = self.bits(value, 0 if reflected else width - 8, 8)
            index = self.resize(self.binary("^", leading, self.bits(data, low, 8)), 64)
            found = self.resize(self.load(table, index), width)
            value = self.binary("^", self.shift(toward, value, 8), found)
        return value
