"""Collects the IR as a program is lowered."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from racksched.compiler import ir
from racksched.compiler import operations as ops
from racksched.compiler.source import unsupported
from racksched.compiler.state import CounterInfo, RegisterInfo, TableInfo

# Calls are inlined, so a short program can ask for a great deal.
_MAX_STEPS = 200_000
_MAX_EXPRESSION = 200


class IndexUse(NamedTuple):
    """An index into a register or a counter, kept to be checked once the program is whole."""

    marker: ir.Assign  # of the index, at the place of its use; nothing reads it, so it is pruned
    array: RegisterInfo | CounterInfo
    where: str


class Builder:
    """The statements so far, and the tables, registers and counters that they use.

    `where` is the `file:line` that is being lowered, for errors.
    """

    def __init__(self, where: str, unmodelled: Collection[str]) -> None:
        self.where = where
        self.unmodelled = unmodelled  # names that the real architecture declares, and ours lacks
        self.indexes: list[IndexUse] = []
        self.body: ir.Body = []
        self.tables: dict[str, TableInfo] = {}
        self.registers: dict[str, RegisterInfo] = {}
        self.counters: dict[str, CounterInfo] = {}
        self.owners: dict[str, object] = {}  # of the names that the control plane knows
        self.emitted: list[tuple[ir.Var, ir.Header]] = []
        self.exits = 0  # how many have been lowered, which tells a caller if its callee has one
        self._steps = 0
        self._names: Counter[str] = Counter()
        self.exited = self.variable("exited", 1)

    def step(self) -> None:
        """Counts a unit of work. Raises a P4Error once the program is too large."""
        self._steps += 1
        if self._steps > _MAX_STEPS:
            raise unsupported(self.where, "a program that is this large once calls are inlined")

    def name(self, hint: str) -> str:
        """An identifier that is like `hint`, and new."""
        name = base = re.sub(r"[\W_]+", "_", hint.lower()).strip("_") or "value"
        while self._names[name]:
            self._names[base] += 1
            name = f"{base}_{self._names[base]}"
        self._names[name] = 1
        return name

    def variable(self, hint: str, width: int) -> ir.Var:
        """A new variable, with a name like `hint`."""
        self.step()
        return ir.Var(self.name(hint), width)

    def add(self, statement: ir.Statement) -> None:
        """Appends a statement."""
        self.step()
        for _, header in self.emitted:
            if any(written.header is header for written in ir.writes(statement)):
                raise unsupported(self.where, "changing a header after it is emitted")
        self.body.append(statement)

    def assign(self, target: ir.Expr, value: ir.Expr | int) -> None:
        """Appends an assignment to a variable, or to a slice of one."""
        if isinstance(value, int):
            value = ops.const(value, target.width)
        assert target.width == value.width
        if isinstance(target, ir.Op):
            whole, low = target.operands[0], target.setting
            target, value = whole, ops.replace_bits(whole, low, value)
        assert isinstance(target, ir.Var)
        self.add(ir.Assign(target, value))

    def snapshot(self, value: ir.Expr, hint: str = "value") -> ir.Expr:
        """The value as it is now, whatever is written later."""
        if isinstance(value, ir.Const):
            return value
        self.assign(copy := self.variable(hint, value.width), value)
        return copy

    def bounded(self, value: ir.Expr) -> ir.Expr:
        """The value, in a variable of its own if its expression has grown large.

        Some operators repeat their operands, so a chain of them could otherwise grow exponentially.
        """
        waiting, seen = [value], 0
        while waiting and seen <= _MAX_EXPRESSION:
            waiting += getattr(waiting.pop(), "operands", ())
            seen += 1
        return self.snapshot(value) if waiting else value

    @contextmanager
    def aside(self) -> Iterator[ir.Body]:
        """Collects what is added, for the caller to place."""
        outer, self.body = self.body, []
        try:
            yield self.body
        finally:
            self.body = outer

    @contextmanager
    def rehearsal(self) -> Iterator[None]:
        """Checks what is lowered within it, and then throws that away."""
        before = self.exits, self._names.copy(), list(self.emitted)
        with self.aside():
            yield
        self.exits, self._names, self.emitted = before

    @contextmanager
    def block(self, kind: str, name: str, where: str) -> Iterator[None]:
        """Makes an `ir.Block` of what is added within it."""
        with self.aside() as body:
            yield
        if body:
            self.add(ir.Block(kind, name, where, body))

    @contextmanager
    def section(self, kind: str, where: str, shard: ir.Expr | None = None) -> Iterator[None]:
        """Makes a block of one of `ir.SECTIONS`. A `return` within it leaves the outer one too."""
        with self.aside() as body:
            yield
        if not any(isinstance(each, ir.Leave) for each in ir.walk(body, into_blocks=False)):
            self.add(ir.Block(kind, "", where, body, shard))
            return
        self.assign(left := self.variable("left", 1), 0)
        _set_on_leaving(body, left)
        self.add(ir.Block(kind, "", where, body, shard))
        with self.when(left):
            self.add(ir.Leave())

    @contextmanager
    def when(self, condition: ir.Expr) -> Iterator[None]:
        """Puts what is added within it under a condition."""
        with self.aside() as body:
            yield
        self.branch([(condition, body)])

    def branch(self, branches: list[tuple[ir.Expr, ir.Body]], wheres: Sequence[str] = ()) -> None:
        """Runs the first whose condition holds. `wheres` are the places of an `if`'s conditions."""
        made = ir.If([])
        for number, (condition, body) in enumerate(branches):
            if condition == ops.TRUE:
                made.otherwise = body
                break
            if condition != ops.FALSE:
                made.branches.append((condition, body))
                made.wheres += wheres[number : number + 1]
        while made.branches and not (made.otherwise or made.branches[-1][1]):
            made.branches.pop()
        if made.branches:
            self.add(made)
        else:
            self.body += made.otherwise


def _set_on_leaving(body: ir.Body, flag: ir.Var) -> None:
    for position, statement in reversed(list(enumerate(body))):
        if isinstance(statement, ir.Leave):
            body.insert(position, ir.Assign(flag, ops.TRUE))
        elif isinstance(statement, ir.If):
            for arm in ir.bodies(statement):
                _set_on_leaving(arm, flag)
