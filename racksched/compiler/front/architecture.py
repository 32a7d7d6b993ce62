"""What every architecture shares. `v1model` and `tna` each add their externs and their pipeline."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from racksched.compiler import ir
from racksched.compiler import operations as ops
from racksched.compiler import syntax as ast
from racksched.compiler.definitions import definitions_in, reachable, substitute, written_once
from racksched.compiler.front import operators, packets, types
from racksched.compiler.front.builder import Builder, IndexUse
from racksched.compiler.front.calls import Argument
from racksched.compiler.front.declarations import Block, Blueprint, declare
from racksched.compiler.front.expressions import constant, evaluate, resolve
from racksched.compiler.front.parser import Parser
from racksched.compiler.front.values import (
    Composite,
    Constructor,
    Function,
    Object,
    Scalar,
    Scope,
    allocate,
    arguments,
    expect,
)
from racksched.compiler.prune import prune
from racksched.compiler.source import P4Error, tokenize, unsupported
from racksched.compiler.state import CounterInfo, RegisterInfo

_MAX_CELLS = 1 << 22
_CORE = """
    error {
        NoError, PacketTooShort, NoMatch, StackOutOfBounds, HeaderTooShort, ParserTimeout,
        ParserInvalidArgument
    }
    action NoAction() { }
"""
Build = Callable[[ast.Instance, Scope], object]
Lower = Callable[[ast.Call, Scope], object]


class Architecture(ABC):
    """Lowers one program. A subclass supplies the externs, and the order of the blocks."""

    prelude: str  # P4 declarations of what is modelled
    unmodelled: str  # the other names that the architecture's own include file declares
    package: str
    is_tofino = False

    def __init__(self, include: str) -> None:
        self.include = include
        self.code = code = Builder(f"{include}:1", self.unmodelled.split())
        self.root = Scope(code)
        parser = Parser(tokenize({include: _CORE + self.prelude}, include), set())
        for declaration in parser.program():
            declare(declaration, self.root)
        self.errors = expect(self.root.names["error"], types.Enum, "error", include)
        self.frame = packets.Frame(code, self.errors)
        self.port = code.variable("ingress_port", 9)
        self.sends = code.variable("sends", 1)
        self.egress = code.variable("egress", 32)
        externs = {name: Constructor(build) for name, build in self.constructors().items()}
        functions = {"verify": self.frame.verify, **self.functions()}
        self.root.names |= externs | {name: Function(lower) for name, lower in functions.items()}
        self.root.names |= {name: types.Opaque(name) for name in ("packet_in", "packet_out")}
        self.type_names = parser.type_names | externs.keys()

    @abstractmethod
    def constructors(self) -> dict[str, Build]:
        """For each extern type and package, what makes an instance of it."""

    @abstractmethod
    def functions(self) -> dict[str, Lower]:
        """For each extern function, what lowers a call of it."""

    @abstractmethod
    def assemble(self, main: Sequence[object], where: str) -> None:
        """Lower the whole path of a packet, given the arguments of `main`."""

    def program(self, declarations: list[ast.Declaration], entry: str) -> ir.Program:
        """Checks and lowers a whole program. Raises a P4Error if it is refused."""
        code = self.code
        for declaration in declarations:
            declare(declaration, self.root)
        main = self.root.names.get("main")
        if not (isinstance(main, Object) and main.kind == self.package):
            where = declarations[-1].where if declarations else f"{entry}:1"
            raise P4Error(where, f"the program needs a {self.package} that is named main")
        with code.aside() as body:
            self.assemble(main.state, code.where)
        for flag in (self.sends, self.egress, *(present for present, _ in code.emitted)):
            code.assign(flag, 0)
        whole = ir.Program(
            self.port,
            self.frame.length,
            code.body + body,
            self.sends,
            self.egress,
            self.frame.consumed,
            code.emitted,
            list(code.tables.values()),
            list(code.registers.values()),
            list(code.counters.values()),
            self.is_tofino,
        )
        pruned = prune(whole)
        self._check_indexes(whole.body, pruned.body)
        return pruned

    def _check_indexes(self, whole: ir.Body, pruned: ir.Body) -> None:
        """An index that is always past the end can only be a mistake, unless it is never used.

        A policy may guard one with a condition on its parameters, which are constants.
        """
        definitions = definitions_in(pruned, written_once(pruned))
        may_run = {id(statement) for statement in reachable(whole, definitions)}
        for marker, array, where in self.code.indexes:
            index = substitute(marker.value, definitions)
            if id(marker) in may_run and isinstance(index, ir.Const) and index.value >= array.size:
                raise P4Error(
                    where,
                    f"index {index.value} is past the end of {array.name}, whose cells are 0 to "
                    f"{array.size - 1}; use one of those, or make it larger",
                )

    def packaging(self, parts: int) -> Build:
        """The constructor of a package, such as V1Switch, that takes so many parts."""

        def part(node: ast.Node, scope: Scope) -> object:
            if not isinstance(node, ast.Call):
                return evaluate(node, scope)
            made = expect(evaluate(node.callee, scope), Blueprint, "a control", node.where)
            return Block.of(made, made.node.name, node, scope)

        return lambda node, scope: Object(
            node.type.name, {}, [part(each, scope) for each in arguments(node, parts)]
        )

    def blocks(self, parts: Sequence[object], where: str) -> list[Block]:
        """Checks that a package's parts are all parsers or controls."""
        return [expect(part, Block, "a parser or a control, as in Name()", where) for part in parts]

    def variable(self, kind: object, name: str) -> Composite:
        """A new variable of a struct type."""
        struct = expect(kind, types.Struct, "a struct", self.code.where)
        return expect(allocate(self.code, struct, name), Composite, name, self.code.where)

    def user_structs(self, parser: Block) -> tuple[Composite, Composite]:
        """The program's headers and metadata, whose types its parser names."""
        node, home = parser.blueprint.node, parser.blueprint.home
        self.code.where = node.where
        if len(node.parameters) < 3:
            raise P4Error(node.where, "the parser needs a packet, headers and metadata")
        hdr, meta = (resolve(parameter.type, home) for parameter in node.parameters[1:3])
        return self.variable(hdr, "hdr"), self.variable(meta, "meta")

    def run(self, block: Block, *given: object) -> None:
        """Inlines one of the pipeline's parsers or controls, with these arguments."""
        node = block.blueprint.node
        parses = isinstance(given[0], Object) and given[0].kind == "packet_in"
        if len(node.parameters) != len(given) or parses != (node.body is None):
            wanted = "parser" if parses else "control"
            raise P4Error(node.where, f"{node.name} must be a {wanted} of {len(given)} parameters")
        self.code.assign(self.code.exited, 0)
        block.run(
            [Argument(value, node.where) for value in given],
            lambda scope: self.frame.run_states(ast.Name(node.where, "start"), scope),
        )

    def counter(self, node: ast.Instance, scope: Scope) -> Object:
        """The constructor of a packet counter."""
        length, kind = arguments(node, 2)
        option(kind, scope)
        info = CounterInfo(scope.claim(node), cells(length, scope))
        self.code.counters[info.name] = info

        def count(call: ast.Call, caller: Scope) -> None:
            (index,) = arguments(call, 1)
            at = index_of(evaluate(index, caller), info, node, scope, call.where)
            self.code.add(ir.Count(info, at))

        return Object(node.type.name, {"count": Function(count)})

    def add_register(self, info: RegisterInfo, where: str) -> RegisterInfo:
        """Records a register. A control that is inlined twice declares it twice."""
        if self.code.registers.setdefault(info.name, info) != info:
            raise P4Error(where, f"two registers are called {info.name}")
        return info

    def clock_us(self) -> ir.Expr:
        """Reads the clock, in 48 bits. The read is pruned from a program that does not use it."""
        self.code.add(ir.Clock(now := self.code.variable("clock", 48)))
        return now

    def random_bits(self, width: int) -> ir.Expr:
        """Draws a random value."""
        draws = [self.code.variable("drawn", min(32, width - n)) for n in range(0, width, 32)]
        for draw in draws:
            self.code.add(ir.Random(draw))
        return ops.concatenate(draws)


def field(struct: Composite, name: str) -> ir.Expr:
    """The value of a struct's field that is plain bits."""
    return expect(struct.fields[name], Scalar, name, "").bits


def egress_of(port: ir.Expr, group: ir.Expr, reflects: ir.Expr) -> ir.Expr:
    """Packs a port, or else a multicast group, into an egress as `state.GROUP` describes."""
    to_group = ops.concatenate([group, ops.resize(reflects, 16)])
    return ops.choose(ops.binary("!=", group, 0), to_group, ops.resize(port, 32))


def option(node: ast.Node, scope: Scope) -> str:
    """The name of an enum's member. Only the supported ones are declared."""
    value = evaluate(node, scope)
    if isinstance(value, Scalar) and isinstance(value.type, types.Enum):
        for name, number in value.type.members.items():
            if value.bits == ir.Const(number, value.bits.width):
                return name
    raise P4Error(node.where, "expected an enum's member")


def cells(node: ast.Node, scope: Scope) -> int:
    """The size that is given to a register or a counter."""
    if not 0 < (count := constant(node, scope)) <= _MAX_CELLS:
        raise unsupported(node.where, f"a size that is not from 1 to {_MAX_CELLS}")
    return count


def type_argument(node: ast.Instance, position: int, scope: Scope) -> types.Type:
    """One of the types between an instance's angle brackets."""
    if position >= len(node.type.arguments):
        raise P4Error(node.where, f"{node.type.name} needs more type arguments")
    return resolve(node.type.arguments[position], scope)


def bits_argument(node: ast.Instance, position: int, scope: Scope) -> types.Bits:
    """The same, where it must be `bit<n>` or `int<n>`."""
    if not isinstance(kind := type_argument(node, position, scope), types.Bits):
        raise unsupported(node.where, f"{node.type.name} of {kind}")
    return kind


def index_of(
    value: object, array: RegisterInfo | CounterInfo, extern: ast.Instance, scope: Scope, where: str
) -> ir.Expr:
    """An index into `array`, of the type that its extern names, or else a `bit<32>`."""
    position = 0 if extern.type.name == "counter" else 1
    named = position < len(extern.type.arguments)
    kind = bits_argument(extern, position, scope) if named else types.Bits(32)
    if kind.width > 32:
        raise unsupported(where, "an index of more than 32 bits")
    index = operators.as_bits(value, kind, where)
    marker = ir.Assign(scope.code.variable("checked", index.width), index)
    scope.code.add(marker)
    scope.code.indexes.append(IndexUse(marker, array, where))
    return index
