"""The Python back end, with a record of everything that each packet does.

`racksched explain` reads the record. Only this copy of a program pays for keeping it.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from racksched.compiler import ir
from racksched.compiler.back.python import PythonProgram
from racksched.compiler.back.python_code import Writer
from racksched.compiler.state import Output, State


class Happening(NamedTuple):
    """One statement that ran, inside `blocks`, the outermost of which comes first.

    | Statement | `values` |
    |---|---|
    | `Block` | Nothing. It has just been entered. |
    | `If` | The position of the branch that was taken, which is one past the last for `else` |
    | `Lookup` | The keys, whether it hit, and the row: an action's position and its arguments |
    | `Load` | The index, and the cell, or None if there is no such cell |
    | `Store` | The index, the cell as it was or None, and the cell as it is now |
    | `Count` | The index |
    | `Random`, `Clock` | The number |
    """

    statement: ir.Statement
    blocks: tuple[ir.Block, ...]
    values: tuple[Any, ...]


class TracedProgram(PythonProgram):
    """A program whose `trace` method processes a frame and says what happened."""

    def __init__(
        self, program: ir.Program, random_bits: Callable[[int], int], clock_us: Callable[[], int]
    ) -> None:
        self._happenings: list[Happening] = []
        super().__init__(program, random_bits, clock_us=clock_us)

    def make_writer(self) -> Writer:
        """Write code that adds to the record as it runs."""
        return _TracingWriter(self.state, self._happenings)

    def trace(self, frame: bytes, port: int) -> tuple[Output, list[Happening]]:
        """Process a frame that came in by `port`."""
        self._happenings.clear()
        return self.process(frame, port), list(self._happenings)

    def undo(self, happenings: list[Happening]) -> None:
        """Put every register and counter back as it was before the last frame."""
        for statement, _, values in reversed(happenings):
            if isinstance(statement, ir.Store) and values[1] is not None:
                columns = self.state.registers[statement.register.name].columns.values()
                for column, old in zip(columns, values[1], strict=True):
                    column[values[0]] = old
            elif isinstance(statement, ir.Count) and values[0] < statement.counter.size:
                self.state.counters[statement.counter.name][values[0]] -= 1


class _TracingWriter(Writer):
    def __init__(self, state: State, happenings: list[Happening]) -> None:
        super().__init__(state)
        self._happenings = happenings
        self._blocks: tuple[ir.Block, ...] = ()
        # For each body of an `if` that the user wrote, by its id: that `if`, and which branch.
        self._branches: dict[int, tuple[ir.If, int]] = {}

    def _note(self, statement: ir.Statement, depth: int, *values: str) -> None:
        blocks, add = self._blocks, self._happenings.append
        note = self.share(lambda *found: add(Happening(statement, blocks, found)))
        self.line(depth, f"{note}({', '.join(values)})")

    def _cell(self, statement: ir.Load | ir.Store) -> str:
        """Code that reads the whole of the statement's cell."""
        info = statement.register
        columns = self._state.registers[info.name].columns.values()
        read = self.share(lambda at: tuple(c[at] for c in columns) if at < info.size else None)
        return f"{read}({self.code(statement.index)})"

    def _tuple(self, values: list[ir.Expr]) -> str:
        return f"({''.join(f'+{self.code(each)}, ' for each in values)})"

    def body(self, body: ir.Body, depth: int) -> None:
        if id(body) in self._branches:
            statement, position = self._branches[id(body)]
            self._note(statement, depth, str(position))
        super().body(body, depth)

    def _statement(self, statement: ir.Statement, depth: int) -> None:
        outer = self._blocks
        match statement:
            case ir.Block() if statement.kind not in ir.SECTIONS:
                self._note(statement, depth)
                self._blocks += (statement,)
            case ir.If() if statement.wheres:
                # An `else` that does nothing gives a false condition somewhere to be noted.
                nothing: ir.Body = [ir.Block(ir.ATOMIC, "", "", [])]
                statement = replace(statement, otherwise=statement.otherwise or nothing)
                for position, body in enumerate(ir.bodies(statement)):
                    self._branches[id(body)] = statement, position
            case ir.Load():
                self._note(statement, depth, self.code(statement.index), self._cell(statement))
            case ir.Store():
                index, new = self.code(statement.index), self._tuple(statement.values)
                self._note(statement, depth, index, self._cell(statement), new)
            case ir.Count():
                self._note(statement, depth, f"+{self.code(statement.index)}")
            case ir.Lookup():
                self.line(depth, f"keys = {self._tuple(statement.keys)}")
        super()._statement(statement, depth)
        self._blocks = outer
        match statement:
            case ir.Lookup():
                self._note(statement, depth, "keys", self.code(statement.hit), "row")
            case ir.Random():
                self._note(statement, depth, self.code(statement.target))
