"""The IR: statements over unsigned values of known widths, with every call inlined.

Signs, structs, copy-in and copy-out, constant tables and parser loops are gone by now, so a back
end has no rule of P4's left to get wrong.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from racksched.compiler.state import CounterInfo, RegisterInfo, TableInfo


@dataclass(frozen=True)
class Const:
    """A number, from 0 to below 2 to the `width`."""

    value: int
    width: int


@dataclass(eq=False)
class Header:
    """The storage of one header variable. Whether it is valid is an ordinary `Var`."""

    name: str
    fields: list["Var"] = field(default_factory=list)

    @property
    def size(self) -> int:
        """In bytes."""
        return sum(each.width for each in self.fields) // 8


@dataclass(frozen=True, eq=False)
class Var:
    """A variable, which is always written before it is read. A header's has an offset in bits."""

    name: str
    width: int
    header: Header | None = None
    offset: int = 0


@dataclass(frozen=True, eq=False)
class Op:
    """A computation with no side effect. `operations` makes them, and says what each means."""

    name: str
    operands: tuple["Expr", ...]
    width: int
    setting: int = 0  # a slice's lowest bit, or a CRC's polynomial


Expr = Const | Var | Op


@dataclass
class Assign:
    """Sets a variable to a value of the same width."""

    target: Var
    value: Expr


@dataclass
class If:
    """Runs the body of the first branch whose condition holds, or else `otherwise`."""

    branches: list[tuple[Expr, "Body"]]
    otherwise: "Body" = field(default_factory=list)
    wheres: list[str] = field(default_factory=list)  # of the conditions, if the user wrote them


# The kinds of block that annotations make. The first two say how packets on different cores may
# overlap (see `back.locking`), and the last that the packets which reach it need no shortcut.
ATOMIC, IN_ORDER, RARE = SECTIONS = "atomic", "in_order", "rare"


@dataclass
class Block:
    """One inlined control, action, function or parser state, or else one of the `SECTIONS`."""

    kind: str
    name: str
    where: str
    body: "Body"
    shard: Expr | None = None  # from `@shard`, on an atomic block

    @property
    def title(self) -> str:
        """For a comment, as in `action Ingress.drop, main.p4:12`."""
        return f"{self.kind} {self.name}".strip() + f", {self.where}"


@dataclass
class Leave:
    """Goes to the end of the innermost block."""


@dataclass
class Lookup:
    """Looks keys up in a table. Sets `hit`, the position of the `action`, and its arguments."""

    table: TableInfo
    keys: list[Expr]
    hit: Var
    action: Var
    arguments: list[list[Var]]  # for each action
    reads_default: bool = True  # if not, a miss leaves the action and the arguments unset


@dataclass
class Load:
    """Reads a register's cell into `targets`, which keep their values if there is no such cell."""

    register: RegisterInfo
    index: Expr
    targets: list[Var]


@dataclass
class Store:
    """Writes a register's cell, if there is one with that index."""

    register: RegisterInfo
    index: Expr
    values: list[Expr]


@dataclass
class Count:
    """Adds one to a counter's cell, if there is one with that index."""

    counter: CounterInfo
    index: Expr


@dataclass
class Random:
    """Sets a variable of up to 32 bits at random."""

    target: Var


@dataclass
class Clock(Random):
    """Reads the switch's clock, in microseconds.

    It too gives a value that nothing else in the program decides, so only a back end need tell it
    from a `Random`.
    """


@dataclass
class Clear:
    """Sets all of a header's fields to 0."""

    header: Header


@dataclass
class Extract:
    """Reads a header from `offset` bytes into the frame, which is known to be long enough."""

    header: Header
    offset: int


@dataclass
class Locked:
    """Runs `body`, which no `Leave` escapes, under one of a group's locks. Only C has these.

    If it `peeks`, a packet that would only read one word may run the body with no lock.
    """

    lock: str
    index: Expr
    body: "Body"
    peeks: bool = False


@dataclass
class Toggle:
    """XORs some bits into a cell of a register that has a copy for each CPU. Only C has these."""

    register: RegisterInfo
    index: Expr
    bits: Expr


Statement = (Assign | If | Block | Leave | Random | Clear | Extract) | (
    Lookup | Load | Store | Count | Locked | Toggle
)
Body = list[Statement]


@dataclass(eq=False)
class Program:
    """All that happens to a frame of `length` bytes that arrives by `port`.

    After `body`, if `sends` is set, the frame leaves by `egress`, with the `emitted` headers in
    place of its first `consumed` bytes.
    """

    port: Var
    length: Var
    body: Body
    sends: Var
    egress: Var
    consumed: Var
    emitted: list[tuple[Var, Header]]  # each with whether it is there
    tables: list[TableInfo]
    registers: list[RegisterInfo]
    counters: list[CounterInfo]
    is_for_tofino: bool


def bodies(statement: Statement) -> list[Body]:
    """The lists of statements that lie directly inside a statement."""
    if isinstance(statement, If):
        return [*(body for _, body in statement.branches), statement.otherwise]
    return [statement.body] if isinstance(statement, Block | Locked) else []


def map_bodies(statement: Statement, change: Callable[[Body], Body]) -> Statement:
    """The same statement, with `change` applied to each of its `bodies`."""
    if isinstance(statement, If):
        branches = [(condition, change(body)) for condition, body in statement.branches]
        return replace(statement, branches=branches, otherwise=change(statement.otherwise))
    if isinstance(statement, Block | Locked):
        return replace(statement, body=change(statement.body))
    return statement


def walk(body: Sequence[Statement], into_blocks: bool = True) -> Iterator[Statement]:
    """Every statement in order, with those inside it, but those in blocks only if asked."""
    for statement in body:
        yield statement
        if into_blocks or not isinstance(statement, Block):
            for inner in bodies(statement):
                yield from walk(inner, into_blocks)


def variables(expression: Expr) -> Iterator[Var]:
    """Each mention of a variable in an expression."""
    if isinstance(expression, Var):
        yield expression
    elif isinstance(expression, Op):
        for operand in expression.operands:
            yield from variables(operand)


def reads(statement: Statement) -> list[Expr]:
    """The expressions that a statement itself evaluates, without those inside its bodies."""
    match statement:
        case Assign():
            return [statement.value]
        case If():
            return [condition for condition, _ in statement.branches]
        case Lookup():
            return statement.keys
        case Store():
            return [statement.index, *statement.values]
        case Load() | Count() | Locked():
            return [statement.index]
        case Toggle():
            return [statement.index, statement.bits]
        case Block() if statement.shard:
            return [statement.shard]
    return []


def read_by(statement: Statement) -> set[Var]:
    """The variables in what the statement `reads`."""
    return {variable for each in reads(statement) for variable in variables(each)}


def writes(statement: Statement) -> list[Var]:
    """The variables that a statement itself may set."""
    match statement:
        case Assign() | Random():
            return [statement.target]
        case Lookup():
            return [statement.hit, statement.action, *(v for a in statement.arguments for v in a)]
        case Load():
            return statement.targets
        case Clear() | Extract():
            return statement.header.fields
    return []
