"""Specialises a program for its usual packets.

Until a packet first changes something, every branch gets its own copy of the rest of the program,
in which most conditions are then constants. The copies kept are those that use a register and leave
the headers where they lie, and so can work on the frame in place. Any other packet gives up before
it has changed anything, and takes the whole program.
"""

from collections import Counter
from dataclasses import dataclass, field, replace

from racksched.compiler import constants, ir
from racksched.compiler import operations as ops
from racksched.compiler.constants import Known
from racksched.compiler.prune import prune_body

_MOST_EXPLORED, _MOST_KEPT = 400, 8
Places = tuple[tuple[ir.Header, int], ...]
# What is still to run, from the outermost. A branch's body has no block of its own.
_Rest = list[tuple[ir.Block | None, ir.Body]]


@dataclass
class Shortcut:
    """Runs `before`, and then takes the first of `ways` whose condition holds, or runs `rest`."""

    before: ir.Body = field(default_factory=list)
    ways: list[tuple[ir.Expr, "Shortcut"]] = field(default_factory=list)
    rest: ir.Body | None = None  # with neither, the packet gives up

    @property
    def gives_up(self) -> bool:
        return self.rest is None and all(way.gives_up for _, way in self.ways)


def find_shortcuts(program: ir.Program) -> tuple[Shortcut, Places] | None:
    """They all share one arrangement of headers: the shortest of those with most copies."""
    explorer = _Explorer(program)
    root = explorer.explore([(None, program.body)], {}, ())
    if not explorer.ends:
        return None
    copies = Counter(each for _, each in explorer.ends)
    places = min(copies, key=lambda each: (-copies[each], each[-1][1] + each[-1][0].size))
    kept = [end for end, each in explorer.ends if each == places][:_MOST_KEPT]
    for end, _ in explorer.ends:
        if not any(end is each for each in kept):
            end.rest = None
    return root, places


def length_needed(test: ir.Expr, program: ir.Program) -> int | None:
    """If this asks whether the frame is too short, the length that is enough."""
    match test:
        case ir.Op("<", (length, ir.Const(needed))) if length is program.length:
            return needed
    return None


class _Explorer:
    def __init__(self, program: ir.Program) -> None:
        self.ends: list[tuple[Shortcut, Places]] = []
        self._program = program
        self._explored = 0

    def explore(self, rest: _Rest, known: Known, places: Places) -> Shortcut:
        made, rest = Shortcut(), list(rest)
        self._explored += 1
        while rest and self._explored < _MOST_EXPLORED:
            block, body = rest.pop()
            if not body:
                continue
            statement = body[0]
            if _changes_something(statement, places):
                self._finish(made, [*rest, (block, body)], known, places)
                break
            if _reads_ahead(statement, known, places):
                break
            rest.append((block, body[1:]))
            if isinstance(statement, ir.Block):
                rest.append((statement, statement.body))
            elif isinstance(statement, ir.Leave):
                while rest.pop()[0] is None:
                    pass
            elif isinstance(statement, ir.If):
                live = constants.live_branches(statement, known)
                if live[1:]:
                    for test, arm in live:
                        given, way = known | constants.implied_by(test), Shortcut()
                        if length_needed(test, self._program) is None:
                            way = self.explore([*rest, (None, arm)], given, places)
                        made.ways.append((test, way))
                    break
                rest.append((None, live[0][1]))
            elif isinstance(statement, ir.Extract):
                if statement.header in dict(places):
                    break
                constants.step(statement, known)
                places += ((statement.header, statement.offset),)
            elif not isinstance(statement, ir.Clear):
                made.before.append(constants.step(statement, known))
                if isinstance(statement, ir.Lookup) and statement.keys:
                    made.ways = [
                        (statement.hit, self.explore(rest, known | _hit(statement), places))
                    ]
                    break
            else:
                constants.step(statement, known)
        return made

    def _finish(self, made: Shortcut, rest: _Rest, known: Known, places: Places) -> None:
        program, body = self._program, list[ir.Statement]()
        for block, statements in reversed(rest):
            body = [replace(block, body=body + statements)] if block else body + statements
        folder = constants.Folder(program.sends)
        body, _ = folder.fold(body, known, [])
        ends = [offset + header.size for header, offset in places]
        in_place = (
            bool(places)
            and [0, *ends[:-1]] == [offset for _, offset in places]
            and all(
                at.get(program.consumed) == ir.Const(ends[-1], program.consumed.width)
                and all(present in at for present, _ in program.emitted)
                and [h for present, h in program.emitted if at[present].value] == [*dict(places)]
                for at in folder.seen
            )
        )
        kinds = {type(each) for each in ir.walk(body)}
        if in_place and kinds & {ir.Load, ir.Store} and not kinds & {ir.Extract, ir.Clear}:
            fields = {v for each in ir.walk(body) for v in ir.writes(each) if v.header}
            made.rest = prune_body(body, {program.sends, program.egress, *fields})
            self.ends.append((made, places))


def _changes_something(statement: ir.Statement, places: Places) -> bool:
    if isinstance(statement, ir.Load | ir.Store | ir.Count | ir.Random):
        return True
    if isinstance(statement, ir.Clear | ir.Extract):
        return isinstance(statement, ir.Clear) and statement.header in dict(places)
    return any(each.header for each in ir.writes(statement))


def _reads_ahead(statement: ir.Statement, known: Known, places: Places) -> bool:
    """A field that is read before its header is extracted must not come from the frame."""
    read = (each for value in ir.reads(statement) for each in ir.variables(value))
    return any(v.header and v not in known and v.header not in dict(places) for v in read)


def _hit(lookup: ir.Lookup) -> Known:
    known = {lookup.hit: ops.TRUE}
    possible = [n for n, action in enumerate(lookup.table.actions) if not action.default_only]
    if len(possible) == 1:
        known[lookup.action] = ir.Const(possible[0], lookup.action.width)
    return known
