"""Runs a program on what is known of a packet, and writes out the work that is left.

Assignments only change the walker's knowledge, so constants and copies leave no code. Headers stay
in the frame: a field is read where it lies, and those that changed are written back at the very
end. A resubmitted packet therefore finds the frame as it arrived, as P4 says it must.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from racksched.compiler import ir
from racksched.compiler import operations as ops
from racksched.compiler.shortcuts.knowledge import Knowledge, opposite, shape

# These bound the code that keeping an `if`'s arms apart can add. The second is in statements.
_MOST_ENDS, _LARGEST_COPIED = 8, 60
_LARGEST_TEST, _WIDEST_TEST = 100, 64  # in parts, and in bits


class NotInPlace(Exception):
    """These packets cannot be edited where they lie, so they need the whole program."""


class FrameHeaders:
    """Headers at fixed places in the frame, whose fields stand for the bits that are there."""

    def __init__(self) -> None:
        self.offsets: dict[ir.Header, int] = {}
        self._made: dict[tuple[ir.Header, int], ir.Header] = {}

    def at(self, header: ir.Header, offset: int) -> ir.Header:
        """The bytes from `offset`, laid out as `header` is."""
        if (header, offset) not in self._made:
            self._made[header, offset] = placed = ir.Header(header.name)
            placed.fields += [replace(each, header=placed) for each in header.fields]
            self.offsets[placed] = offset
        return self._made[header, offset]


@dataclass
class Path:
    """Where the walker is: what it knows, and the code that it is adding to."""

    known: Knowledge
    code: ir.Body = field(default_factory=list)


class Walker:
    """Walks statements for frames that have at least `length` bytes."""

    def __init__(self, program: ir.Program, headers: FrameHeaders, length: int) -> None:
        self._program, self._headers, self._length = program, headers, length
        self.further_tests: list[ir.Expr] = []  # which keep out packets that would do `@rare` work
        self._leaving: list[Path] = []  # the ways out of the innermost block
        self._peeks = False  # whether the innermost lock does

    def body(self, body: ir.Body, path: Path) -> bool:
        """Advances `path` over `body`. Says whether the end can be reached. Raises NotInPlace."""
        ends = self._spread(body, path)
        if ends:
            path.known = _join(ends)
        return bool(ends)

    def _spread(self, body: ir.Body, path: Path) -> list[Path]:
        """Gives the ends of the ways through `body`, which have not yet been joined.

        The arms of an `if` stay apart for as long as that settles later conditions. A table's
        action, for one, is chosen by one `if` and run by the next.
        """
        ends, statements = [path], list(_without_plain_blocks(body))
        for position, statement in enumerate(statements):
            if len(ends) > 1 and not self._is_worth_copying(statements[position:], ends):
                path.known, ends = _join(ends), [path]
            ends = [after for end in ends for after in self._step(statement, end)]
        return ends

    def _is_worth_copying(self, rest: ir.Body, ends: list[Path]) -> bool:
        """Whether to run the next statement at each end, rather than once after they meet."""
        if len(ends) > _MOST_ENDS:
            return False
        first = rest[0]
        if isinstance(first, ir.Assign):
            return first.target is not self._program.sends
        if isinstance(first, ir.Store | ir.Toggle):
            return any(isinstance(each, ir.If) for each in rest)
        if not isinstance(first, ir.If) or sum(1 for _ in ir.walk([first])) > _LARGEST_COPIED:
            return False
        tests = ([end.known.evaluate(test) for test, _ in first.branches] for end in ends)
        return any(all(isinstance(test, ir.Const) for test in each) for each in tests)

    def _step(self, statement: ir.Statement, path: Path) -> list[Path]:
        if isinstance(statement, ir.If):
            return self._if(statement, path)
        if isinstance(statement, ir.Leave):
            self._leaving.append(Path(path.known, path.code))
            path.code.append(statement)
            return []
        self._run(statement, path)
        return [path]

    def _run(self, statement: ir.Statement, path: Path) -> None:
        known = path.known
        match statement:
            case ir.Assign(target, ir.Const(1)) if target is self._program.sends:
                self._send(path)
            case ir.Assign(target, value):
                known.values[target] = self._named(known.evaluate(value), target.name, path)
            case ir.Block():
                self._block(statement, path)
            case ir.Locked():
                self._locked(statement, path)
            case ir.Lookup():
                self.look_up(statement, path)
            case ir.Load():
                self._load(statement, path)
            case ir.Store():
                self._store(statement, path)
            case ir.Toggle(register, index, bits):
                path.code.append(ir.Toggle(register, known.evaluate(index), known.evaluate(bits)))
            case ir.Count(counter, index):
                path.code.append(ir.Count(counter, known.evaluate(index)))
            case ir.Random(target):
                known.values[target] = drawn = _temporary(target)
                path.code.append(replace(statement, target=drawn))
            case ir.Clear(header):
                known.values.update({each: ir.Const(0, each.width) for each in header.fields})
            case ir.Extract(header, offset):
                if offset + header.size > self._length:
                    raise NotInPlace
                placed = self._headers.at(header, offset)
                known.values.update(zip(header.fields, placed.fields, strict=True))

    def _named(self, value: ir.Expr, hint: str, path: Path) -> ir.Expr:
        """Computes a value into a temporary, unless it needs no computing or has one already."""
        if ops.is_wiring(value) or (value.width == 1 and is_on_the_frame(value)):
            return value
        computed, key = path.known.computed, shape(value)
        if key not in computed:
            computed[key] = ir.Var(hint, value.width)
            path.code.append(ir.Assign(computed[key], value))
        return computed[key]

    def _if(self, statement: ir.If, path: Path) -> list[Path]:
        arms = live_arms(statement, path.known)
        if len(arms) > 1 and is_on_the_frame(arms[0].test) and _is_rare(arms[0].body):
            self.further_tests.append(opposite(arms[0].test))
            path.known.assume(self.further_tests[-1])
            return self._if(statement, path)
        if len(arms) == 1:
            return self._spread(arms[0].body, path)
        ways = [(arm, Path(arm.known)) for arm in arms]
        *branches, (_, otherwise) = ((arm.test, way.code) for arm, way in ways)
        path.code.append(ir.If(branches, otherwise))
        return [end for arm, way in ways for end in self._spread(arm.body, way)]

    def _block(self, block: ir.Block, path: Path) -> None:
        outer, self._leaving = self._leaving, []
        inner = Path(path.known)
        ends = self._spread(block.body, inner)
        path.known = _join(self._leaving + ends)
        path.code.append(replace(block, body=inner.code, shard=None))
        self._leaving = outer

    def _locked(self, locked: ir.Locked, path: Path) -> None:
        index = path.known.evaluate(locked.index)
        outer, self._peeks = self._peeks, locked.peeks
        path.known.cells.clear()
        inner = Path(path.known)
        self.body(locked.body, inner)
        self._peeks, path.known = outer, inner.known
        if any(isinstance(each, ir.Load | ir.Store) for each in ir.walk(inner.code)):
            path.code.append(replace(locked, index=index, body=inner.code))
        else:
            path.code += inner.code

    def look_up(self, lookup: ir.Lookup, path: Path) -> ir.Var:
        """Advances `path` over a look-up, and gives the temporary that says whether it hit."""
        known, table = path.known, lookup.table
        keys = [known.evaluate(key) for key in lookup.keys]
        identity = table.name, *map(shape, keys)
        if identity not in known.lookups:
            arguments = [[_temporary(each) for each in action] for action in lookup.arguments]
            hit, action = _temporary(lookup.hit), _temporary(lookup.action)
            made = ir.Lookup(table, keys, hit, action, arguments, not table.default_is_const)
            known.lookups[identity] = made
            path.code.append(made)
        made = known.lookups[identity]
        known.values.update(zip(ir.writes(lookup), ir.writes(made), strict=True))
        if table.default_is_const:
            _choose_default(lookup, made, known)
        return made.hit

    def _load(self, load: ir.Load, path: Path) -> None:
        known, index = path.known, path.known.evaluate(load.index)
        targets = [_temporary(each) for each in load.targets]
        if ops.upper_bound(index) >= load.register.size:
            path.code += map(ir.Assign, targets, map(known.evaluate, load.targets))
        path.code.append(ir.Load(load.register, index, targets))
        known.values.update(zip(load.targets, targets, strict=True))
        known.cells[load.register.name] = shape(index), targets

    def _store(self, store: ir.Store, path: Path) -> None:
        """In a section that peeks, an unchanged cell is not written, so that it needs no lock."""
        index = path.known.evaluate(store.index)
        values = [path.known.evaluate(each) for each in store.values]
        made = ir.Store(store.register, index, values)
        place, before = path.known.cells.pop(store.register.name, (None, []))
        if self._peeks and place == shape(index):
            changes = [ops.binary("!=", *pair) for pair in zip(values, before, strict=True)]
            path.code.append(ir.If([(ops.any_of(changes), [made])]))
        else:
            path.code.append(made)

    def _send(self, path: Path) -> None:
        """Writes the changed fields into the frame, and sets the program's results."""
        program, known = self._program, path.known
        changes: list[tuple[ir.Var, ir.Expr]] = []
        offset = 0
        for variable, header in program.emitted:
            if not isinstance(present := known.evaluate(variable), ir.Const):
                raise NotInPlace
            if present.value:
                placed = self._headers.at(header, offset)
                for own, there in zip(header.fields, placed.fields, strict=True):
                    if (value := known.values[own]) is not there:
                        changes.append((there, value))
                offset += header.size
        if known.evaluate(program.consumed) != ir.Const(offset, program.consumed.width):
            raise NotInPlace
        path.code.append(ir.Assign(program.egress, known.evaluate(program.egress)))
        path.code.append(ir.Assign(program.sends, ops.TRUE))
        # A new value may come from a field that is itself about to be overwritten.
        for number, (there, value) in enumerate(changes):
            if any(each.header for each in ir.variables(value)):
                path.code.append(ir.Assign(kept := _temporary(there), value))
                changes[number] = there, kept
        path.code += [ir.Assign(there, value) for there, value in changes]


@dataclass
class Arm:
    """One way through an `if`: its own test, all that holds there, and what is then known."""

    test: ir.Expr
    conditions: list[ir.Expr]
    known: Knowledge
    body: ir.Body


def live_arms(statement: ir.If, known: Knowledge) -> list[Arm]:
    """The arms that can still run. The last one's test is true."""
    arms: list[Arm] = []
    failed: list[ir.Expr] = []
    for condition, body in [*statement.branches, (ops.TRUE, statement.otherwise)]:
        test = known.evaluate(condition)
        if test == ops.TRUE:
            return [*arms, Arm(test, failed, known, body)]
        if test != ops.FALSE:
            holds, known = known.copy(), known.copy()
            holds.assume(test)
            arms.append(Arm(test, [*failed, test], holds, body))
            failed = [*failed, opposite(test)]
            known.assume(failed[-1])
    raise AssertionError("the last test is always true")


def _without_plain_blocks(body: ir.Body) -> Iterator[ir.Statement]:
    """Opens up each action or function with no `return`, so that ways can stay apart past it."""
    for statement in body:
        if (
            isinstance(statement, ir.Block)
            and statement.kind in ("action", "function")
            and not any(isinstance(each, ir.Leave) for each in ir.walk(statement.body, False))
        ):
            yield from _without_plain_blocks(statement.body)
        else:
            yield statement


def is_on_the_frame(value: ir.Expr) -> bool:
    """Whether it is small, and can be worked out from the frame alone before anything has run."""
    waiting = [value]
    for _ in range(_LARGEST_TEST):
        part = waiting.pop()
        if part.width > _WIDEST_TEST or (isinstance(part, ir.Var) and not part.header):
            return False
        waiting += getattr(part, "operands", ())
        if not waiting:
            return True
    return False


def _is_rare(body: ir.Body) -> bool:
    return any(isinstance(each, ir.Block) and each.kind == ir.RARE for each in body)


def _temporary(like: ir.Var) -> ir.Var:
    return ir.Var(like.name, like.width)


def _choose_default(lookup: ir.Lookup, made: ir.Lookup, known: Knowledge) -> None:
    """A constant default need not be read, so the results become choices on whether it hit."""
    default, *given = lookup.table.initial_default
    actions = enumerate(lookup.table.actions)
    in_entries = frozenset(number for number, action in actions if not action.default_only)
    known.choices[made.action] = in_entries
    found: ir.Expr = made.action
    if len(in_entries) == 1:
        found = ir.Const(min(in_entries), found.width)
    known.values[lookup.action] = ops.choose(made.hit, found, ir.Const(default, found.width))
    for own, read, value in zip(
        lookup.arguments[default], made.arguments[default], given, strict=True
    ):
        missed = ir.Const(value, own.width)
        known.values[own] = ops.choose(made.hit, read, missed) if default in in_entries else missed


def _join(ends: list[Path]) -> Knowledge:
    """What is known where paths meet. A value that differs among them gets a new temporary."""
    if len(ends) == 1:
        return ends[0].known
    first = ends[0].known.values
    joined = ends[0].known.shared_with([end.known for end in ends[1:]])
    differing: dict[ir.Var, None] = {}
    for end in ends[1:]:
        values = end.known.values.items()
        differing |= {each: None for each, value in values if first.get(each) is not value}
        differing |= {each: None for each in first if each not in end.known.values}
    for variable in differing:
        arriving = [(end, end.known.values.get(variable)) for end in ends]
        written = [(end, value) for end, value in arriving if value is not None]
        if len(written) == len(ends) and len({shape(value) for _, value in written}) == 1:
            continue
        joined.values[variable] = merged = _temporary(variable)
        for end, value in arriving:
            _append_before_leaving(end.code, ir.Assign(merged, value or ir.Const(0, merged.width)))
        choices = [joined.choices_of(value) for _, value in written]
        if None not in choices:
            joined.choices[merged] = frozenset().union(*filter(None, choices))
    return joined


def _append_before_leaving(code: ir.Body, statement: ir.Statement) -> None:
    leaves = bool(code) and isinstance(code[-1], ir.Leave)
    code.insert(len(code) - leaves, statement)
