"""The IR: statements over unsigned values of known widths, with every call inlined.

Signs, structs, copy-in and copy-out, constant tables and parser loops are gone by now, so a back
end has no rule of P4's left to get wrong.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from racksched.compiler.state import CounterInfo, RegisterInfo, TableInfo


@dataclass(frozen=True)
class Const:
    value: int
    width: int


@dataclass(eq=False)
class Header:
    name: str
    fields: list["Var"] = field(default_factory=list)

    @property
    def size(self) -> int:
        return sum(each.width for each in self.fields) // 8


@dataclass(frozen=True, eq=False)
class Var:
    """Always written before it is read. A header's field also has its offset in bits."""

    name: str
    width: int
    header: Header | None = None
    offset: int = 0


@dataclass(frozen=True, eq=False)
class Op:
    """Has no side effect. `operations` makes them, and says what each means."""

    name: str
    operands: tuple["Expr", ...]
    width: int
    setting: int = 0  # a slice's lowest bit, or a CRC's polynomial


Expr = Const | Var | Op


@dataclass
class Assign:
    target: Var
    value: Expr


@dataclass
class If:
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
    """Gives the action's position and its arguments: the default's, after a miss."""

    table: TableInfo
    keys: list[Expr]
    hit: Var
    action: Var
    arguments: list[list[Var]]  # for each action
    reads_default: bool = True  # if not, a miss leaves the action and the arguments unset


@dataclass
class Load:
    """Leaves the targets as they were if there is no such cell."""

    register: RegisterInfo
    index: Expr
    targets: list[Var]


@dataclass
class Store:
    register: RegisterInfo
    index: Expr
    values: list[Expr]


@dataclass
class Count:
    counter: CounterInfo
    index: Expr


@dataclass
class Random:
    target: Var


@dataclass
class Clock(Random):
    """Reads the switch's clock, in microseconds.

    It too gives a value that nothing else in the program decides, so only a back end need tell it
    from a `Random`.
    """


@dataclass
class Clear:
    header: Header


@dataclass
class Extract:
    """The frame is known to be long enough."""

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
    """If `sends`, the frame leaves by `egress`, with the `emitted` in place of the `consumed`."""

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
    for statement in body:
        yield statement
        if into_blocks or not isinstance(statement, Block):
            for inner in bodies(statement):
                yield from walk(inner, into_blocks)


def variables(expression: Expr) -> Iterator[Var]:
    if isinstance(expression, Var):
        yield expression
    elif isinstance(expression, Op):
        for operand in expression.operands:
            yield from variables(operand)


def reads(statement: Statement) -> list[Expr]:
    """By the statement itself, not those inside it."""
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
