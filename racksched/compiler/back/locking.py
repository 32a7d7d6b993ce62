"""Decides which locks protect a program's registers when several cores run it at once.

P4 promises that an `@atomic` block is indivisible, and nothing else about packets that overlap.
Registers that meet in such a block form a group, and each group gets the finest lock that is safe:

- If every block uses one index for all that it touches, each cell has a lock, which lies beside it.
- If every block has `@shard(value)`, which promises that packets with different values touch
  different cells, there is a lock for each value. Blocks nested in those have their own locks.
- A register whose bits are only ever toggled needs none. Each CPU toggles a copy of its own.
- Any other group has one lock.

An `@in_order` block holds the lock of its first `@atomic` block to its own end. Packets that meet
there then stay in order, as they would in a hardware pipeline. Its later blocks mostly just read,
and so seldom lock. Their locks are kept apart, in stripes, so that their cells take less cache.

If nested locks could deadlock, `@in_order` and `@shard` are both taken as a plain `@atomic`, which
is slower but never wrong.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import lru_cache

from racksched.compiler import ir
from racksched.compiler.back.limbs import LIMB
from racksched.compiler.definitions import definitions_in, substitute, written_once
from racksched.compiler.shortcuts.knowledge import shape
from racksched.compiler.state import RegisterInfo

_ONLY_LOCK = ir.Const(0, 1)
_STRIPES = 32


class Protection(Enum):
    """How a group of registers is kept right."""

    NONE = auto()  # each access is one load or store, and stands alone
    PER_CPU = auto()
    PER_CELL = auto()
    PER_STRIPE = auto()  # as for each cell, but cells whose indexes end alike share a lock
    PER_SHARD = auto()
    ONE_LOCK = auto()


@dataclass(frozen=True)
class Group:
    """Registers that are protected together."""

    registers: tuple[RegisterInfo, ...]
    protection: Protection
    locks_apart: int = 0  # how many stripes or shards

    @property
    def name(self) -> str:
        """What `ir.Locked` calls the group's locks."""
        return self.registers[0].name


@dataclass(frozen=True)
class Locking:
    """The groups, and the program with `ir.Locked` and `ir.Toggle` statements in it."""

    groups: list[Group]
    program: ir.Program


@lru_cache(maxsize=8)
def plan_locking(program: ir.Program) -> Locking:
    """Puts every register of a program in a group, and adds the locks that the groups need."""
    try:
        return _Planner(program, nests=True).plan()
    except _CannotNest:
        return _Planner(program, nests=False).plan()


class _CannotNest(Exception):
    """Nested locks could deadlock, or the outer one is not known in time."""


@dataclass
class _Section:
    """An `@atomic` block, or a lone store, which must not fall in the middle of one."""

    statement: ir.Block | ir.Store
    accesses: list[ir.Load | ir.Store] = field(default_factory=list)
    shard: ir.Expr | None = None
    follows: bool = False  # whether it is in an `@in_order` block, and is not the first there


class _Planner:
    def __init__(self, program: ir.Program, nests: bool) -> None:
        self._program, self._nests = program, nests
        self._written_once = written_once(program.body)
        self._sections: dict[int, _Section] = {}  # by the identity of their statements
        self._group_of: dict[str, Group] = {}
        self._outer: set[str] = set()  # the groups whose locks are held while another is taken
        self._inner: set[str] = set()

    def plan(self) -> Locking:
        self._find_sections(self._program.body, None, self._nests)
        groups = [self._protect(registers) for registers in self._registers_that_meet()]
        self._group_of = {each.name: group for group in groups for each in group.registers}
        body = self._add_locks(self._program.body, None, False)
        if self._outer & self._inner:
            raise _CannotNest
        return Locking(groups, replace(self._program, body=body))

    def _find_sections(self, body: ir.Body, within: _Section | None, may_nest: bool) -> None:
        for statement in body:
            if isinstance(statement, ir.Load | ir.Store) and within:
                within.accesses.append(statement)
            elif isinstance(statement, ir.Store):
                self._sections[id(statement)] = _Section(statement, [statement])
            elif isinstance(statement, ir.Block) and statement.kind in (ir.ATOMIC, ir.IN_ORDER):
                self._find_in_block(statement, may_nest)
            else:
                for inner in ir.bodies(statement):
                    self._find_sections(inner, within, may_nest)

    def _find_in_block(self, block: ir.Block, may_nest: bool) -> None:
        if may_nest and block.kind == ir.IN_ORDER:
            self._find_sections(block.body, None, False)
            for later in self._sections_in(block)[1:]:
                later.follows = True
            return
        self._sections[id(block)] = section = _Section(block)
        if may_nest and block.shard:
            section.shard = block.shard
            self._find_sections(block.body, section, False)
        else:
            section.accesses = [s for s in ir.walk(block.body) if isinstance(s, ir.Load | ir.Store)]

    def _sections_in(self, block: ir.Block) -> list[_Section]:
        found = (self._sections.get(id(statement)) for statement in ir.walk(block.body))
        return [each for each in found if each and each.accesses]

    def _registers_that_meet(self) -> Iterator[tuple[RegisterInfo, ...]]:
        partners = {register: {register} for register in self._program.registers}
        for section in self._sections.values():
            joined = set().union(*(partners[access.register] for access in section.accesses))
            partners |= dict.fromkeys(joined, joined)
        for register in self._program.registers:
            members = tuple(each for each in self._program.registers if each in partners[register])
            if members[0] is register:
                yield members

    def _protect(self, registers: tuple[RegisterInfo, ...]) -> Group:
        sections = [
            each
            for each in self._sections.values()
            if each.accesses and each.accesses[0].register in registers
        ]
        if all(isinstance(each.statement, ir.Store) for each in sections):
            return Group(registers, Protection.NONE)
        if all(self._as_toggle(each) for each in sections):
            return Group(registers, Protection.PER_CPU)
        shard_bits = {each.shard.width if each.shard else 0 for each in sections}
        if len(shard_bits) == 1 and 0 not in shard_bits:
            return Group(registers, Protection.PER_SHARD, 1 << shard_bits.pop())
        same_size = len({each.size for each in registers}) == 1
        if not (same_size and all(self._index_in([each.statement], each) for each in sections)):
            return Group(registers, Protection.ONE_LOCK)
        if all(each.follows for each in sections):
            return Group(registers, Protection.PER_STRIPE, _STRIPES)
        return Group(registers, Protection.PER_CELL)

    def _index_in(self, body: ir.Body, section: _Section) -> ir.Expr | None:
        """The one index of all the section's accesses, if it is known where `body` starts."""
        definitions = definitions_in(body, self._written_once)
        first, *others = (substitute(access.index, definitions) for access in section.accesses)
        written = {variable for statement in ir.walk(body) for variable in ir.writes(statement)}
        is_steady = written.isdisjoint(ir.variables(first))
        return first if is_steady and all(shape(first) == shape(each) for each in others) else None

    def _as_toggle(self, section: _Section) -> ir.Toggle | None:
        """The same as a toggle, if all that the section does is to XOR some bits into a cell."""
        match getattr(section.statement, "body", None):
            case [ir.Load(register, index, [old]), ir.Store(_, _, [ir.Op("^", (left, bits))])]:
                readers = sum(old in ir.read_by(each) for each in ir.walk(self._program.body))
                is_blind = left is old and readers == 1 and old not in ir.variables(bits)
                one_cell = section.accesses[1].register is register and self._index_in(
                    [section.statement], section
                )
                if is_blind and one_cell and old.width <= LIMB and not register.columns[0][2]:
                    return ir.Toggle(register, index, bits)
        return None

    def _add_locks(self, body: ir.Body, held: ir.Locked | None, in_order: bool) -> ir.Body:
        made: ir.Body = []
        for statement in body:
            section = self._sections.get(id(statement))
            if section and section.accesses:
                made.append(self._lock_section(section, held, in_order))
            elif isinstance(statement, ir.Block) and statement.kind == ir.IN_ORDER and not held:
                made.append(self._lock_in_order(statement))
            else:
                made.append(ir.map_bodies(statement, lambda b: self._add_locks(b, held, in_order)))
        return made

    def _lock_for(self, section: _Section, start: ir.Statement) -> ir.Locked | None:
        """The section's lock, if it has one, in a form that can be taken just before `start`."""
        group = self._group_of[section.accesses[0].register.name]
        match group.protection:
            case Protection.NONE | Protection.PER_CPU:
                return None
            case Protection.PER_CELL | Protection.PER_STRIPE:
                index = self._index_in([start], section)
            case Protection.PER_SHARD:
                index = section.shard
            case Protection.ONE_LOCK:
                index = _ONLY_LOCK
        if index is None:
            raise _CannotNest
        return ir.Locked(group.name, index, [])

    def _lock_section(
        self, section: _Section, held: ir.Locked | None, in_order: bool
    ) -> ir.Statement:
        statement: ir.Statement = section.statement
        group = self._group_of[section.accesses[0].register.name]
        if group.protection is Protection.PER_CPU:
            return self._as_toggle(section) or statement
        lock = self._lock_for(section, statement)
        if held and held.lock == group.name:
            if not in_order and group.protection is not Protection.ONE_LOCK:
                raise _CannotNest
            return statement
        if lock is None:
            return statement
        if held:
            self._outer.add(held.lock)
            self._inner.add(lock.lock)
        if section.shard:
            statement = ir.map_bodies(statement, lambda body: self._add_locks(body, lock, False))
        peeks = group.protection is Protection.PER_STRIPE
        return replace(lock, body=[statement], peeks=peeks)

    def _lock_in_order(self, block: ir.Block) -> ir.Statement:
        if not (sections := self._sections_in(block)):
            return block
        if (held := self._lock_for(sections[0], block)) is None:
            raise _CannotNest
        for section in sections:
            if self._group_of[section.accesses[0].register.name].name == held.lock:
                lock = self._lock_for(section, block)
                if lock is None or shape(lock.index) != shape(held.index):
                    raise _CannotNest
        return replace(held, body=[replace(block, body=self._add_locks(block.body, held, True))])
