"""The syntax tree. Every node knows its file and line."""

from dataclasses import dataclass, field

Annotations = dict[str, list[str]]


@dataclass
class Node:
    where: str


@dataclass
class Type(Node):
    name: str
    arguments: list["Type"] = field(default_factory=list)
    width: Node | None = None  # of bit and int
    length: Node | None = None  # of a header stack


@dataclass
class Literal(Node):
    value: int | bool
    width: int | None = None
    signed: bool = False


@dataclass
class Name(Node):
    text: str  # a leading dot means the top level


@dataclass
class Member(Node):
    base: Node
    name: str


@dataclass
class Index(Node):
    base: Node
    high: Node
    low: Node | None  # set for a slice


@dataclass
class Operation(Node):
    operator: str
    operands: list[Node]


@dataclass
class Cast(Node):
    type: Type
    operand: Node


@dataclass
class Items(Node):
    items: list[Node]
    names: list[str]  # empty, or one for each item


@dataclass
class Call(Node):
    callee: Node
    arguments: list[Node]
    names: list[str] = field(default_factory=list)
    types: list[Type] = field(default_factory=list)


@dataclass
class Pattern(Node):
    """`form` is _, ==, &&& or .."""

    form: str
    operands: list[Node]


@dataclass
class Assignment(Node):
    target: Node
    operator: str  # empty for a plain one
    value: Node


@dataclass
class Block(Node):
    statements: list[Node]
    annotations: Annotations = field(default_factory=dict)
    shard: Node | None = None  # the argument of `@shard`


@dataclass
class If(Node):
    branches: list[tuple[Node, Node]]
    otherwise: Node | None


@dataclass
class Switch(Node):
    subject: Node
    cases: list[tuple[list[Node | None], Block]]  # None is the default label


@dataclass
class Return(Node):
    value: Node | None


@dataclass
class Exit(Node):
    pass


@dataclass
class Declaration(Node):
    name: str
    annotations: Annotations = field(default_factory=dict, kw_only=True)


@dataclass
class Variable(Declaration):
    """Also a parameter, whose `kind` is its direction, and a field."""

    type: Type
    value: Node | None = None
    kind: str = ""  # or const, in, out, inout


@dataclass
class Typedef(Declaration):
    type: Type


@dataclass
class Record(Declaration):
    is_header: bool
    fields: list[Variable]


@dataclass
class Enum(Declaration):
    """`error` is one too."""

    underlying: Type | None
    members: list[tuple[str, Node | None]]


@dataclass
class Routine(Declaration):
    """An action has no `result`; a function's may be void."""

    parameters: list[Variable]
    result: Type | None
    body: Block


@dataclass
class Instance(Declaration):
    type: Type
    arguments: list[Node]
    methods: list[Routine]


@dataclass
class Key(Node):
    value: Node
    match: str
    name: str


@dataclass
class Entry(Node):
    patterns: list[Pattern]
    action: Call
    annotations: Annotations


@dataclass
class Table(Declaration):
    keys: list[Key] = field(default_factory=list)
    actions: list[tuple[Call, Annotations]] = field(default_factory=list)
    entries: list[Entry] | None = None
    default: Call | None = None
    default_is_const: bool = False
    size: Node | None = None


@dataclass
class State(Declaration):
    statements: list[Node]
    selector: list[Node]
    cases: list[tuple[list[Pattern], Name]]


@dataclass
class Control(Declaration):
    """A parser has states, and no body."""

    parameters: list[Variable]
    settings: list[Variable]
    declarations: list[Declaration]
    body: Block | None
