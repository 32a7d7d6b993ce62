"""Finds the usual kinds of packet, by following each way through the start of a program.

Until a packet first touches shared state, each decision that steers the rest of the program splits
the packets into two kinds. Within one kind most later conditions are constants. A kind is kept if
it can be edited in place, and the program does more with it than with passing traffic: it uses a
register, or one value singles it out to be rewritten and counted. Every other packet takes the
whole program, which is safe because a shortcut gives up only before it has changed anything.
"""

from dataclasses import dataclass, field, replace

from racksched.compiler import ir
from racksched.compiler import operations as ops
from racksched.compiler.prune import prune_body
from racksched.compiler.shortcuts.knowledge import Knowledge, opposite, shape
from racksched.compiler.shortcuts.walker import (
    FrameHeaders,
    NotInPlace,
    Path,
    Walker,
    is_on_the_frame,
    live_arms,
)

# These bound the time that an odd program takes to compile. Generated ones stay well within them.
_MOST_FORKS, _MOST_KINDS = 4000, 200
_REGISTER_ACCESS = ir.Load | ir.Store | ir.Toggle | ir.Locked
_SHARED_STATE = _REGISTER_ACCESS | ir.Count | ir.Random


@dataclass
class Kind:
    """A shortcut for the frames of at least `length` bytes that pass all its `tests`.

    The tests read only the frame. The `body` sets the program's `sends` and `egress`,
    and edits the frame. It may first look in tables, and give up with a `Leave` outside any block.
    """

    length: int
    tests: list[ir.Expr]
    body: ir.Body


@dataclass
class Shortcuts:
    """A program's kinds of packet, and the offset in the frame of each header that they mention."""

    kinds: list[Kind]
    offsets: dict[ir.Header, int]


def find_shortcuts(program: ir.Program) -> Shortcuts:
    """Specialises a program. A Tofino's gets no shortcuts, since software runs it only in tests."""
    finder = _Finder(program)
    if not program.is_for_tofino:
        known = Knowledge({program.port: program.port, program.length: program.length})
        finder.follow(_Way(Path(known), [(None, program.body)]))
    return Shortcuts(finder.kinds, finder.headers.offsets)


@dataclass
class _Way:
    """One way through the start of the program, as far as it has been followed."""

    path: Path
    # What is still to run, from the outermost. The arm of an `if` has no block of its own.
    rest: list[tuple[ir.Block | None, ir.Body]]
    length: int = 0
    tests: list[ir.Expr] = field(default_factory=list)


class _Finder:
    def __init__(self, program: ir.Program) -> None:
        self.kinds: list[Kind] = []
        self.headers = FrameHeaders()
        self._program = program
        self._forks = 0
        ifs = [each for each in ir.walk(program.body) if isinstance(each, ir.If)]
        self._tested = {variable for each in ifs for variable in ir.read_by(each)}
        steering = [each for each in ifs if any(map(self._steers, ir.walk([each])))]
        self._steering = {id(each) for each in steering}
        self._deciding = {variable for each in steering for variable in ir.read_by(each)}

    def _steers(self, statement: ir.Statement) -> bool:
        """Whether knowing that this ran would simplify the rest of the program."""
        if isinstance(statement, ir.Assign):
            return isinstance(statement.value, ir.Const) and statement.target in self._tested
        return isinstance(statement, ir.Extract | ir.Leave | _REGISTER_ACCESS)

    def follow(self, way: _Way) -> None:
        """Goes on until the way forks, reaches shared state, or ends."""
        self._forks += 1
        if self._forks > _MOST_FORKS or len(self.kinds) >= _MOST_KINDS:
            return
        while way.rest:
            block, body = way.rest.pop()
            if not body:
                continue
            if self._reaches_shared_state(body[0]):
                way.rest.append((block, body))
                self._finish(way)
                return
            way.rest.append((block, body[1:]))
            if not self._step(body[0], way):
                return

    def _reaches_shared_state(self, statement: ir.Statement) -> bool:
        if isinstance(statement, ir.Block) or id(statement) in self._steering:
            return False
        return any(isinstance(each, _SHARED_STATE) for each in ir.walk([statement]))

    def _step(self, statement: ir.Statement, way: _Way) -> bool:
        """Says whether this way goes on, rather than having ended or been split into others."""
        match statement:
            case ir.Block():
                way.rest.append((statement, statement.body))
                return statement.kind != ir.RARE
            case ir.Leave():
                while way.rest.pop()[0] is None:
                    pass
            case ir.If([(ir.Op("<", (length, ir.Const(needed))) as too_short, _)], []) if (
                length is self._program.length
            ):
                way.length = max(way.length, needed)
                way.path.known.assume(opposite(too_short))
            case ir.If() if id(statement) in self._steering:
                arms = live_arms(statement, way.path.known)
                if len(arms) == 1:
                    way.rest.append((None, arms[0].body))
                    return True
                for arm in arms:
                    self._fork(way, arm.known, arm.conditions, arm.body)
                return False
            case ir.Lookup() if self._deciding & {statement.hit, statement.action}:
                return self._look_up(statement, way)
            case ir.Assign(self._program.sends, ir.Const(1)):
                return False
            case _:
                try:
                    (walker := self._walker(way)).body([statement], way.path)
                except NotInPlace:
                    return False
                way.tests += walker.further_tests
        return True

    def _look_up(self, lookup: ir.Lookup, way: _Way) -> bool:
        hit = way.path.known.decide(self._walker(way).look_up(lookup, way.path))
        if isinstance(hit, ir.Const):
            return True
        for outcome in (hit, opposite(hit)):
            known = way.path.known.copy()
            known.assume(outcome)
            self._fork(way, known, [outcome], [])
        return False

    def _fork(self, way: _Way, known: Knowledge, conditions: list[ir.Expr], body: ir.Body) -> None:
        tests, code = list(way.tests), list(way.path.code)
        for condition in conditions:
            if is_on_the_frame(condition):
                tests.append(condition)
            else:
                code.append(ir.If([(opposite(condition), [ir.Leave()])]))
        if (needed := _without_redundant(tests)) is not None:
            self.follow(_Way(Path(known, code), [*way.rest, (None, body)], way.length, needed))

    def _walker(self, way: _Way) -> Walker:
        return Walker(self._program, self.headers, way.length)

    def _finish(self, way: _Way) -> None:
        program, body = self._program, list[ir.Statement]()
        for block, statements in reversed(way.rest):
            body = [replace(block, body=body + statements)] if block else body + statements
        walker = self._walker(way)
        try:
            walker.body(body, way.path)
        except NotInPlace:
            return
        code = [ir.Assign(program.sends, ops.FALSE), *way.path.code]
        fields = {v for each in ir.walk(code) for v in ir.writes(each) if v.header}
        counters = {each.counter for each in ir.walk(code) if isinstance(each, ir.Count)}
        is_singled_out = bool(way.tests) and getattr(way.tests[-1], "name", None) == "=="
        if _usually_uses_a_register(code) or (is_singled_out and fields and len(counters) > 1):
            code = prune_body(code, {program.sends, program.egress, *fields})
            self.kinds.append(Kind(way.length, way.tests + walker.further_tests, code))


def _usually_uses_a_register(body: ir.Body) -> bool:
    usual = (each for each in body if not (isinstance(each, ir.Block) and each.kind == ir.RARE))
    return any(
        isinstance(each, ir.Load | ir.Store | ir.Toggle)
        or any(map(_usually_uses_a_register, ir.bodies(each)))
        for each in usual
    )


def are_exclusive(one: Kind, other: Kind) -> bool:
    """Whether their tests alone show that no frame is of both kinds."""
    orders = one.tests + other.tests, other.tests + one.tests
    return any(_without_redundant(tests) is None for tests in orders)


def _without_redundant(tests: list[ir.Expr]) -> list[ir.Expr] | None:
    """Drops each test that the later ones imply. Gives None if they contradict one another."""
    known, kept = Knowledge(), list[ir.Expr]()
    for test in reversed(tests):
        decided = known.decide(test)
        if decided == ops.FALSE:
            return None
        if decided != ops.TRUE:
            kept.insert(0, test)
            known.assume(test)
    return kept


@dataclass
class Choice:
    """A node of the tree that sorts frames into kinds, in which shared tests are made once."""

    test: ir.Expr = ops.TRUE
    kinds: list[Kind] = field(default_factory=list)  # those that have no further test
    choices: list["Choice"] = field(default_factory=list)

    def all_kinds(self) -> list[Kind]:
        """The kinds of this node, and of all those below it."""
        return self.kinds + [kind for each in self.choices for kind in each.all_kinds()]


def sort_into_tree(kinds: list[Kind]) -> Choice:
    """No packet is of two kinds, so the tree may try them in any order."""
    root = Choice()
    for kind in kinds:
        node = root
        for test in kind.tests:
            below = next((each for each in node.choices if shape(each.test) == shape(test)), None)
            if below is None:
                node.choices.append(below := Choice(test))
            node = below
        node.kinds.append(kind)
    return root
