"""The IR as LLVM functions, each specialised to fixed tables and to frames of one shape.

Whatever is constant is folded as the program is walked, so only what varies is left to run.
Counters are left out unless
the caller asks for them. A function takes pointers: the caller's own, then one to the registers.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from racksched.compiler import ir
from racksched.compiler import operations as ops
from racksched.compiler.back.llvm_code import Code, Place, Value, storage_bits
from racksched.compiler.back.llvm_tables import look_up
from racksched.compiler.state import Key, RegisterInfo, Row

Values = dict[ir.Var, Value]
Branches = Sequence[tuple[ir.Expr, ir.Body]]
Pending = dict[RegisterInfo, tuple[Value, list[Value]]]  # a cell of each, with what it will hold
_MOST_FLATTENED = 60  # instructions
# SplitMix64, whose state is a counter.
_STEP, _MIXES = 0x9E3779B97F4A7C15, ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))


@dataclass(frozen=True)
class Entry:
    """One function to make, for frames of one shape.

    `port` and `frame` are made of constants and `inputs`, which are read from memory. `outputs` are
    made of the program's own variables, and are stored at the end.
    """

    name: str
    port: ir.Expr
    frame: ir.Expr
    inputs: Mapping[ir.Var, Place]
    outputs: Sequence[tuple[Place, ir.Expr]] = ()
    # Table entries for this function alone. It shares its registers with the others all the same.
    tables: Mapping[str, Mapping[Key, Row]] | None = None
    clock_us: ir.Expr = ops.FALSE  # what the program's clock reads, made of `inputs`


@dataclass(frozen=True)
class Module:
    """LLVM's text for some functions, and the memory that they need."""

    text: str
    registers: bytes  # as they start, in this machine's byte order
    stores: frozenset[str]  # the entries that may write a register
    # Each kept counter's name, and the offset and number of its 64-bit cells among the registers.
    counters: tuple[tuple[str, int, int], ...] = ()


def specialise(
    program: ir.Program,
    tables: Mapping[str, Mapping[Key, Row]],
    entries: Sequence[Entry],
    pointers: int,
    seed: Place,
    counters: Collection[str] = (),
) -> Module:
    """Makes a function for each entry, with the rows of `tables` built in.

    Each takes `pointers` of the caller's and then the registers'. `seed` is where the state of the
    random numbers lies. Raises a P4Error for a table whose keys are too far apart.
    """
    memory, code, stores = _Memory(pointers), Code(), set()
    kept = {
        each.name: RegisterInfo(each.name, each.size, (("", 64, 0),))
        for each in program.counters
        if each.name in counters
    }
    places = tuple((name, memory.columns(each)[0].offset, each.size) for name, each in kept.items())
    for entry in entries:
        code.begin(entry.name, pointers + 1)
        walker = _Walker(code, memory, entry.tables or tables, seed, kept)
        walker.run(program, entry)
        code.end()
        stores |= {entry.name} if walker.stored else set()
    return Module(code.text(), bytes(memory.image), frozenset(stores), places)


class _NeedsBranches(Exception):
    pass


class _Memory:
    """Gives room to the registers that are used. Each has a spare cell, for a bad index."""

    def __init__(self, pointer: int) -> None:
        self.image = bytearray()
        self._pointer = pointer
        self._places: dict[str, list[Place]] = {}

    def columns(self, register: RegisterInfo) -> list[Place]:
        if register.name not in self._places:
            self._places[register.name] = places = []
            for _, width, first in register.columns:
                places.append(place := Place(self._pointer, len(self.image), storage_bits(width)))
                self.image += place.pack(first) * (register.size + 1)
                self.image += bytes(-len(self.image) % 16)
        return self._places[register.name]


class _Walker:
    def __init__(
        self,
        code: Code,
        memory: _Memory,
        tables: Mapping[str, Mapping[Key, Row]],
        seed: Place,
        counters: Mapping[str, RegisterInfo],
    ) -> None:
        self.stored = False
        self._code, self._memory, self._tables, self._seed = code, memory, tables, seed
        self._values: Values = {}
        self._counters = counters  # the register that stands for each counter that is kept
        self._frame: ir.Expr = ops.FALSE
        self._clock: ir.Expr = ops.FALSE
        self._leaving: list[tuple[str, Values]] = []  # the ways out of the innermost block
        self._exit = ""
        self._pending: Pending | None = None  # while a branch is being flattened
        self._start = 0

    def run(self, program: ir.Program, entry: Entry) -> None:
        code, self._frame, self._clock = self._code, entry.frame, entry.clock_us
        for variable, place in entry.inputs.items():
            self._values[variable] = code.resize(code.load(place), variable.width)
        self._values[program.port] = code.resize(self._value(entry.port), program.port.width)
        self._values[program.length] = ops.const(entry.frame.width // 8, program.length.width)
        self._block(program.body)
        results = [(place, self._value(result)) for place, result in entry.outputs]
        for place, value in results:
            code.store(place, value)

    def _value(self, expression: ir.Expr) -> Value:
        if isinstance(expression, ir.Const):
            return expression
        if isinstance(expression, ir.Var):
            # Only a path that is never taken reads what nothing wrote.
            return self._values.get(expression, ir.Const(0, expression.width))
        return self._code.operate(expression, [*map(self._value, expression.operands)])

    def _body(self, body: ir.Body) -> bool:
        """Whether its end can be reached."""
        return all(map(self._statement, body))

    def _statement(self, statement: ir.Statement) -> bool:
        values = self._values
        if self._pending is not None:
            too_long = self._code.mark() - self._start > _MOST_FLATTENED
            if too_long or isinstance(statement, ir.Leave | ir.Lookup | ir.Random):
                raise _NeedsBranches
        match statement:
            case ir.Assign(target, value):
                values[target] = self._value(value)
            case ir.If(branches, otherwise) if self._pending is not None:
                self._every_arm(branches, otherwise)
            case ir.If(branches, otherwise):
                return self._branch(branches, otherwise)
            case ir.Block():
                self._block(statement.body)
            case ir.Leave():
                self._leaving.append((self._code.jump(self._exit), values))
                return False
            case ir.Lookup():
                rows = self._tables.get(statement.table.name, {})
                keys = [*map(self._value, statement.keys)]
                values.update(look_up(self._code, statement, rows, keys))
            case ir.Load(register, index, targets):
                inside, at = self._cell(register, index)
                cell = self._load(register, at, self._pending)
                for target, found in zip(targets, cell, strict=True):
                    values[target] = self._code.choose(inside, found, self._value(target))
            case ir.Store(register, index, stored):
                self._store(register, self._cell(register, index)[1], [*map(self._value, stored)])
            case ir.Count(counter, index) if counter.name in self._counters:
                register = self._counters[counter.name]
                at = self._cell(register, index)[1]
                (count,) = self._load(register, at, self._pending)
                self._store(register, at, [self._code.binary("+", count, 1)])
            case ir.Clock(target):
                values[target] = self._code.resize(self._value(self._clock), target.width)
            case ir.Random(target):
                values[target] = self._random(target.width)
            case ir.Clear(header):
                values.update({field: ir.Const(0, field.width) for field in header.fields})
            case ir.Extract(header, offset):
                top = self._frame.width - 8 * offset
                for field in header.fields:
                    top -= field.width
                    values[field] = self._value(ops.bits(self._frame, top, field.width))
        return True

    def _cell(self, register: RegisterInfo, index: ir.Expr) -> tuple[Value, Value]:
        wide = self._code.resize(self._value(index), max(index.width, 64))
        size = ir.Const(register.size, wide.width)
        inside = self._code.binary("<", wide, size)
        return inside, self._code.resize(self._code.choose(inside, wide, size), 64)

    def _random(self, width: int) -> Value:
        code, words = self._code, []
        for _ in range(0, width, 64):
            mixed = code.binary("+", code.load(self._seed), _STEP)
            code.store(self._seed, mixed)
            for places, factor in _MIXES:
                mixed = code.binary("^", mixed, code.shift(">>", mixed, places))
                mixed = code.binary("*", mixed, factor)
            words.append(code.binary("^", mixed, code.shift(">>", mixed, 31)))
        return code.bits(whole := code.concatenate(words), whole.width - width, width)

    def _block(self, body: ir.Body) -> None:
        outer = self._leaving, self._exit
        self._leaving, self._exit = [], self._code.label()
        try:
            reached = self._body(body)
        except _NeedsBranches:
            self._leaving, self._exit = outer
            raise
        if self._leaving:
            last = [(self._code.jump(self._exit), self._values)] if reached else []
            self._join(self._exit, self._leaving + last)
        self._leaving, self._exit = outer

    def _branch(self, branches: Branches, otherwise: ir.Body) -> bool:
        code, after = self._code, self._code.label()
        ends: list[tuple[str, Values]] = []
        forked = False

        def follow(body: ir.Body) -> None:
            if self._body(body):
                ends.append((code.jump(after), self._values))

        for number, (condition, body) in enumerate(branches):
            if (holds := self._value(condition)) == ops.TRUE:
                otherwise = body
                break
            if holds != ops.FALSE:
                if not forked and self._flattened(branches[number:], otherwise):
                    return True
                forked, before = True, self._values
                self._values, rest = dict(before), code.fork(holds)
                follow(body)
                self._values = before
                code.start(rest)
        if not forked:
            return self._body(otherwise)
        follow(otherwise)
        if ends:
            self._join(after, ends)
        return bool(ends)

    def _join(self, label: str, ways: list[tuple[str, Values]]) -> None:
        self._code.start(label)
        self._values = dict(ways[0][1])
        for variable in _differing([values for _, values in ways]):
            zero = ir.Const(0, variable.width)
            arriving = [(source, values.get(variable, zero)) for source, values in ways]
            self._values[variable] = self._code.merge(arriving)

    def _flattened(self, branches: Branches, otherwise: ir.Body) -> bool:
        """Tries to run every arm and select among the results, which no processor mispredicts."""
        values, self._start = self._values, self._code.mark()
        self._values, self._pending = dict(values), {}
        try:
            self._every_arm(branches, otherwise)
            pending, self._pending = self._pending, None
        except _NeedsBranches:
            self._code.undo(self._start)
            self._values, self._pending = values, None
            return False
        for register, (at, stored) in pending.items():
            self._store(register, at, stored)
        return True

    def _every_arm(self, branches: Branches, otherwise: ir.Body) -> None:
        assert self._pending is not None
        if not branches:
            self._body(otherwise)
            return
        code, ((condition, body), *rest) = self._code, branches
        if isinstance(holds := self._value(condition), ir.Const):
            self._every_arm(*(([], body) if holds.value else (rest, otherwise)))
            return
        before = self._values, self._pending
        self._values, self._pending = dict(before[0]), dict(before[1])
        self._body(body)
        values, pending = self._values, self._pending
        self._values, self._pending = before
        self._every_arm(rest, otherwise)
        for each in _differing([values, self._values]):
            self._values[each] = code.choose(
                holds, values.get(each, self._value(each)), self._value(each)
            )
        for register, (at, _) in (self._pending | pending).items():
            one, other = (self._load(register, at, way) for way in (pending, self._pending))
            chosen = [code.choose(holds, *pair) for pair in zip(one, other, strict=True)]
            self._pending[register] = at, chosen

    def _load(self, register: RegisterInfo, at: Value, pending: Pending | None) -> list[Value]:
        if pending and register in pending:
            if pending[register][0] != at:
                raise _NeedsBranches  # since the two may or may not be one cell
            return pending[register][1]
        places = zip(register.columns, self._memory.columns(register), strict=True)
        return [self._code.resize(self._code.load(p, at), width) for (_, width, _), p in places]

    def _store(self, register: RegisterInfo, at: Value, values: list[Value]) -> None:
        self.stored = True
        if self._pending is None:
            for value, place in zip(values, self._memory.columns(register), strict=True):
                self._code.store(place, value, at)
        elif self._pending.get(register, (at,))[0] == at:
            self._pending[register] = at, values
        else:
            raise _NeedsBranches


def _differing(ways: Sequence[Values]) -> list[ir.Var]:
    first = ways[0]
    found: dict[ir.Var, None] = {}
    for other in ways[1:]:
        found |= {each: None for each, value in other.items() if first.get(each) is not value}
        found |= {each: None for each in first if each not in other}
    return [*found]
