"""The syntax tree, which `front.parser` makes and the rest of `front` reads."""

from dataclasses import dataclass, field

Annotations = dict[str, list[str]]


@dataclass
class Node:
    """Any piece of a program. `where` is its `file:line`."""

    where: str


@dataclass
class Type(Node):
    """A type as it is written, such as `bit<8>`, `register<word_t>` or `vlan_h[2]`."""

    name: str
    arguments: list["Type"] = field(default_factory=list)
    width: Node | None = None  # of bit and int
    length: Node | None = None  # of a header stack


@dataclass
class Literal(Node):
    """A number or a truth value. `width` is None unless one is written, as in `8w1`."""

    value: int | bool
    width: int | None = None
    signed: bool = False


@dataclass
class Name(Node):
    """An identifier."""

    text: str  # a leading dot means the top level


@dataclass
class Member(Node):
    """`base.name`."""

    base: Node
    name: str


@dataclass
class Index(Node):
    """`base[high]` of a stack, or the slice `base[high:low]`."""

    base: Node
    high: Node
    low: Node | None  # set for a slice


@dataclass
class Operation(Node):
    """An operator with one or two operands, or `?` with three."""

    operator: str
    operands: list[Node]


@dataclass
class Cast(Node):
    """`(type) operand`."""

    type: Type
    operand: Node


@dataclass
class Items(Node):
    """`{a, b}` or `{x = a, y = b}`."""

    items: list[Node]
    names: list[str]  # empty, or one for each item


@dataclass
class Call(Node):
    """`callee<types>(arguments)`. `names` is empty, or has one for each argument."""

    callee: Node
    arguments: list[Node]
    names: list[str] = field(default_factory=list)
    types: list[Type] = field(default_factory=list)


@dataclass
class Pattern(Node):
    """What one key must be in a select case or an entry. `form` is `_`, `==`, `&&&` or `..`."""

    form: str
    operands: list[Node]


@dataclass
class Assignment(Node):
    """`target = value`, or a compound one such as `target += value`."""

    target: Node
    operator: str  # empty for a plain one
    value: Node


@dataclass
class Block(Node):
    """Statements in braces."""

    statements: list[Node]
    annotations: Annotations = field(default_factory=dict)
    shard: Node | None = None  # the argument of `@shard`


@dataclass
class If(Node):
    """An `if` with all its `else if`s, each as a condition and a statement."""

    branches: list[tuple[Node, Node]]
    otherwise: Node | None


@dataclass
class Switch(Node):
    """A `switch`. Each case has the labels that fall through to its block."""

    subject: Node
    cases: list[tuple[list[Node | None], Block]]  # None is the default label


@dataclass
class Return(Node):
    """`return`, with a value if it is a function's."""

    value: Node | None


@dataclass
class Exit(Node):
    """`exit`, which ends every control that is running."""


@dataclass
class Declaration(Node):
    """Anything that introduces a name."""

    name: str
    annotations: Annotations = field(default_factory=dict, kw_only=True)


@dataclass
class Variable(Declaration):
    """A variable, constant or field, or a parameter, whose `kind` is then its direction."""

    type: Type
    value: Node | None = None
    kind: str = ""  # or const, in, out, inout


@dataclass
class Typedef(Declaration):
    """Another name for a type."""

    type: Type


@dataclass
class Record(Declaration):
    """A struct or a header type."""

    is_header: bool
    fields: list[Variable]


@dataclass
class Enum(Declaration):
    """An enum, or the members that an `error` declaration adds."""

    underlying: Type | None
    members: list[tuple[str, Node | None]]


@dataclass
class Routine(Declaration):
    """An action or a function. An action has no `result`; a function's may be void."""

    parameters: list[Variable]
    result: Type | None
    body: Block


@dataclass
class Instance(Declaration):
    """An instance of an extern or a control. `methods` are those that a RegisterAction defines."""

    type: Type
    arguments: list[Node]
    methods: list[Routine]


@dataclass
class Key(Node):
    """One of a table's keys. `match` is its kind, and `name` what the control plane calls it."""

    value: Node
    match: str
    name: str


@dataclass
class Entry(Node):
    """One of a table's constant entries."""

    patterns: list[Pattern]
    action: Call
    annotations: Annotations


@dataclass
class Table(Declaration):
    """A match-action table. `entries` is None unless it has constant ones."""

    keys: list[Key] = field(default_factory=list)
    actions: list[tuple[Call, Annotations]] = field(default_factory=list)
    entries: list[Entry] | None = None
    default: Call | None = None
    default_is_const: bool = False
    size: Node | None = None


@dataclass
class State(Declaration):
    """A parser state. A plain `transition` is one case with no patterns."""

    statements: list[Node]
    selector: list[Node]
    cases: list[tuple[list[Pattern], Name]]


@dataclass
class Control(Declaration):
    """A control, or a parser, which has states and no `body`. `settings` are its constructor's."""

    parameters: list[Variable]
    settings: list[Variable]
    declarations: list[Declaration]
    body: Block | None
