"""The syntax tree of the P4 subset."""

from dataclasses import dataclass, field


@dataclass
class Node:
    where: str


@dataclass
class Type(Node):
    name: str
    width: int = 0
    arguments: list["Type"] = field(default_factory=list)


@dataclass
class Number(Node):
    value: int
    width: int | None


@dataclass
class Name(Node):
    text: str


@dataclass
class Member(Node):
    base: Node
    name: str


@dataclass
class Slice(Node):
    base: Node
    high: Node
    low: Node


@dataclass
class Call(Node):
    callee: Node
    arguments: list[Node]


@dataclass
class Cast(Node):
    type: Type
    operand: Node


@dataclass
class Operation(Node):
    """One, two or, for `?`, three operands."""

    operator: str
    operands: list[Node]


@dataclass
class Items(Node):
    items: list[Node]


@dataclass
class Assign(Node):
    target: Node
    value: Node


@dataclass
class If(Node):
    condition: Node
    then: Node
    otherwise: Node | None


@dataclass
class Block(Node):
    statements: list[Node]


@dataclass
class Declaration(Node):
    name: str


@dataclass
class Variable(Declaration):
    """A local, a constant, a parameter or a field."""

    type: Type
    value: Node | None = None
    direction: str = ""
    annotations: dict[str, str] = field(default_factory=dict)


@dataclass
class Typedef(Declaration):
    type: Type


@dataclass
class Record(Declaration):
    is_header: bool
    fields: list[Variable]


@dataclass
class Action(Declaration):
    parameters: list[Variable]
    body: Block


@dataclass
class Instance(Declaration):
    type: Type
    arguments: list[Node]
    method: Action | None


@dataclass
class Key(Node):
    value: Node
    match: str
    name: str | None


@dataclass
class Table(Declaration):
    keys: list[Key] = field(default_factory=list)
    actions: dict[str, bool] = field(default_factory=dict)  # name -> only as the default
    entries: list[tuple[list[Node], Call]] | None = None
    default: Call | None = None
    size: Node | None = None


@dataclass
class State(Declaration):
    body: Block
    selector: list[Node]
    cases: list[tuple[list[Node], Name]]


@dataclass
class Control(Declaration):
    """A control, or a parser, which has states in place of a body."""

    parameters: list[Variable]
    constructor: list[Variable]
    locals: list[Declaration]
    body: Block | None
