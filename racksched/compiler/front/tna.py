"""The ingress of one pipe of the Tofino Native Architecture. Egress must be empty."""

from collections.abc import Sequence

from racksched.compiler import ir
from racksched.compiler import operations as ops
from racksched.compiler import syntax as ast
from racksched.compiler.front import calls, operators, packets, types
from racksched.compiler.front.architecture import (
    Architecture,
    Build,
    Lower,
    bits_argument,
    cells,
    egress_of,
    field,
    index_of,
    option,
    type_argument,
)
from racksched.compiler.front.declarations import Block
from racksched.compiler.front.expressions import assign, condition, constant, evaluate, evaluate_all
from racksched.compiler.front.statements import constant_of
from racksched.compiler.front.values import (
    Composite,
    Data,
    Function,
    Number,
    Object,
    Scalar,
    Scope,
    allocate,
    arguments,
    clear,
    expect,
    leaves,
    read_only,
    unsigned,
)
from racksched.compiler.source import P4Error, unsupported
from racksched.compiler.state import RegisterInfo

_NO_PORT = 511


class Tna(Architecture):
    """Lowers a program for a Tofino or a Tofino 2, with the externs that the templates use."""

    package = "Switch"
    prelude = """
        header ingress_intrinsic_metadata_t {
            bit<1> resubmit_flag; bit<6> _pad; bit<9> ingress_port; bit<48> ingress_mac_tstamp;
        }
        struct ingress_intrinsic_metadata_from_parser_t { }
        struct ingress_intrinsic_metadata_for_deparser_t { bit<3> drop_ctl; bit<3> resubmit_type; }
        struct ingress_intrinsic_metadata_for_tm_t {
            bit<9> ucast_egress_port; bit<1> bypass_egress; bit<16> mcast_grp_a;
        }
        typedef bit<9> PortId_t;
        enum CounterType_t { PACKETS }
        enum HashAlgorithm_t { CUSTOM, IDENTITY }
    """
    unmodelled = """
        ActionProfile ActionSelector Digest DirectCounter DirectLpf DirectMeter DirectRegister
        DirectRegisterAction DirectWred funnel_shift_right invalidate LearnAction Lpf MathOp_t
        MathUnit Meter MeterColor_t MeterType_t MinMaxAction Mirror RegisterAction2 RegisterAction3
        RegisterAction4 RegisterParam SelectorAction SelectorMode_t sizeInBits sizeInBytes
        static_assert this Wred
    """
    is_tofino = True

    def __init__(self, include: str) -> None:
        super().__init__(include)
        port_metadata = 64 if include == "tna.p4" else 192
        self.root.names["PORT_METADATA_SIZE"] = Number(port_metadata)
        self._carried = self.code.variable("carried", port_metadata)
        self._resubmitted = self.code.variable("resubmitted", 1)
        self._resubmits = False

    def constructors(self) -> dict[str, Build]:
        """The TNA externs that are modelled."""
        return {
            "Pipeline": self.packaging(6),
            "Switch": self.packaging(1),
            "Checksum": self._checksum,
            "Counter": self.counter,
            "CRCPolynomial": self._polynomial,
            "Hash": self._hash,
            "Random": self._random,
            "Register": self._register,
            "RegisterAction": self._register_action,
            "Resubmit": self._resubmit,
        }

    def functions(self) -> dict[str, Lower]:
        """`min` and `max`."""
        return {"min": self._extreme("<"), "max": self._extreme(">")}

    def assemble(self, main: Sequence[object], where: str) -> None:
        """Runs the ingress, and runs it once more for a packet that is resubmitted."""
        code = self.code
        pipe = expect(main[0], Object, "a Pipeline", where)
        if pipe.kind != "Pipeline":
            raise P4Error(where, "a Switch takes a Pipeline")
        blocks = self.blocks(pipe.state, where)
        for node in (block.blueprint.node for block in blocks[4:]):
            if node.body is None or node.body.statements:
                raise unsupported(node.where, "work in a Tofino's egress")
        code.assign(self._carried, 0)
        self._ingress(blocks, ops.FALSE)
        if self._resubmits:
            # Only one pass's headers leave.
            first_pass, code.emitted = code.emitted, []
            with code.when(self._resubmitted):
                for present, _ in first_pass:
                    code.assign(present, 0)
                self._ingress(blocks, ops.TRUE)
            code.emitted += first_pass

    def _ingress(self, blocks: list[Block], again: ir.Const) -> None:
        code, (parser, ingress, deparser) = self.code, blocks[:3]
        hdr, meta = self.user_structs(parser)
        intr, prsr, dprsr, tm = (
            self.variable(self.root.names[f"ingress_intrinsic_metadata{part}_t"], f"intr{part}")
            for part in ("", "_from_parser", "_for_deparser", "_for_tm")
        )
        for variable in (hdr, intr, dprsr, tm):
            clear(code, variable)
        # The chip leaves metadata undefined, so a read before a write should not look like 0.
        for leaf in leaves(meta):
            code.assign(leaf, -1)
        code.assign(port := field(tm, "ucast_egress_port"), _NO_PORT)
        code.assign(self._resubmitted, 0)
        now_ns = ops.binary("*", self.clock_us(), 1000)
        fields: list[ir.Expr] = [again, ir.Const(0, 6), self.port, now_ns, self._carried]
        self.frame.prefix = ops.concatenate(fields)
        self.run(parser, self.frame.packet_in(), hdr, meta, intr)
        self.run(ingress, hdr, meta, intr, prsr, dprsr, tm)
        self.run(deparser, packets.packet_out(code), hdr, meta, dprsr)
        stays = ops.any_of([ops.bits(field(dprsr, "drop_ctl"), 0, 1), self._resubmitted])
        # An empty egress parser accepts any frame, so only a bypass is certain to leave it whole.
        group, bypasses = field(tm, "mcast_grp_a"), field(tm, "bypass_egress")
        has_way = ops.any_of([ops.binary("!=", port, _NO_PORT), ops.binary("!=", group, 0)])
        code.assign(self.sends, ops.all_of([ops.negate(stays), has_way, bypasses]))
        code.assign(self.egress, egress_of(port, group, ops.TRUE))

    def _extreme(self, symbol: str) -> Lower:
        def lower(call: ast.Call, scope: Scope) -> Data:
            one, other = evaluate_all(arguments(call, 2), scope)
            left, right = operators.unify(symbol, one, other, call.where)
            wins = operators.binary(symbol, left, right, call.where)
            return operators.select(operators.as_bits(wins, types.BOOL, call.where), left, right)

        return lower

    def _random(self, node: ast.Instance, scope: Scope) -> Object:
        kind = bits_argument(node, 0, scope)
        draw = Function(lambda call, caller: Scalar(kind, self.random_bits(kind.width)))
        return Object("Random", {"get": draw})

    def _polynomial(self, node: ast.Instance, scope: Scope) -> Object:
        polynomial, *flags, start, last = arguments(node, 6)
        plain = all(condition(flag, scope) == ops.FALSE for flag in flags)
        if not plain or constant(start, scope) or constant(last, scope):
            raise unsupported(node.where, "a CRC that is reversed, extended or seeded")
        if bits_argument(node, 0, scope).width != 32:
            raise unsupported(node.where, "a CRC of other than 32 bits")
        return Object("CRCPolynomial", {}, constant(polynomial, scope) & ops.mask(32))

    def _hash(self, node: ast.Instance, scope: Scope) -> Object:
        algorithm, *given = arguments(node, 1, 2)
        kind = bits_argument(node, 0, scope)

        def identity(call: ast.Call, caller: Scope) -> Scalar:
            data = ops.concatenate(_data(call, caller, 1) or [ops.FALSE])
            return Scalar(kind, ops.resize(data, kind.width))

        if option(algorithm, scope) == "IDENTITY":
            return Object("Hash", {"get": Function(identity)})
        polynomial = None
        if given:
            crc = expect(evaluate(given[0], scope), Object, "a CRCPolynomial", node.where)
            polynomial = crc.state
        if not isinstance(polynomial, int) or kind.width > 32:
            raise unsupported(node.where, "a hash that is not up to 32 bits of a CRCPolynomial")

        def get(call: ast.Call, caller: Scope) -> Scalar:
            data = ops.concatenate(_data(call, caller, 1) or [ops.FALSE])
            whole = ops.resize(data, -(-data.width // 8) * 8)
            digest = ops.crc(whole, polynomial, ir.Const(0, 32), reflected=False)
            return Scalar(kind, ops.resize(digest, kind.width))

        return Object("Hash", {"get": Function(get)})

    def _checksum(self, node: ast.Instance, scope: Scope) -> Object:
        code = self.code
        code.assign(total := code.variable(node.name, 16), 0)

        def words(call: ast.Call, caller: Scope, *counts: int) -> ir.Expr:
            parts = _data(call, caller, *counts)
            if sum(part.width for part in parts) % 16:
                raise unsupported(call.where, "a checksum over anything but whole 16-bit words")
            return ops.invert(ops.ones_complement_sum(parts))

        def subtract(call: ast.Call, caller: Scope) -> None:
            code.assign(total, ops.ones_complement_sum([total, words(call, caller, 1)]))

        def deposit(call: ast.Call, caller: Scope) -> None:
            assign(code, evaluate(arguments(call, 1)[0], caller), unsigned(total), call.where)

        def update(call: ast.Call, caller: Scope) -> Scalar:
            value = code.snapshot(words(call, caller, 1, 2), "checksum")
            zeros_as_ones = [condition(flag, caller) for flag in call.arguments[1:]] or [ops.FALSE]
            flips = ops.all_of([*zeros_as_ones, ops.binary("==", value, 0)])
            return unsigned(ops.choose(flips, ops.const(-1, 16), value))

        methods = {"subtract": subtract, "subtract_all_and_deposit": deposit, "update": update}
        return Object("Checksum", {name: Function(each) for name, each in methods.items()})

    def _register(self, node: ast.Instance, scope: Scope) -> Object:
        length, *initial = arguments(node, 1, 2)
        kind = type_argument(node, 0, scope)
        fields = kind.fields if isinstance(kind, types.Struct) else {"": kind}
        widths = [each.width for each in fields.values() if isinstance(each, types.Bits)]
        if len(widths) != len(fields) or getattr(kind, "is_header", False):
            raise unsupported(node.where, f"a register of {kind}")
        starts = [0] * len(widths)
        if initial:
            first = constant_of(kind, initial[0], scope)
            assert isinstance(first, Scalar | Composite)
            starts = [leaf.value for leaf in leaves(first) if isinstance(leaf, ir.Const)]
        columns = tuple(zip(fields, widths, starts, strict=True))
        info = RegisterInfo(scope.claim(node), cells(length, scope), columns)
        return Object("Register", {}, (self.add_register(info, node.where), kind))

    def _register_action(self, node: ast.Instance, scope: Scope) -> Object:
        code, register = self.code, evaluate(arguments(node, 1)[0], scope)
        if not (isinstance(register, Object) and register.kind == "Register"):
            raise P4Error(node.where, "a RegisterAction takes a Register")
        if len(node.methods) != 1 or len(node.methods[0].parameters) not in (1, 2):
            raise unsupported(node.where, "anything but an apply with the cell and one result")
        (info, kind), method = register.state, calls.make_routine(node.methods[0], scope)

        def execute(call: ast.Call, caller: Scope) -> Data | None:
            index = index_of(evaluate(arguments(call, 1)[0], caller), info, node, scope, call.where)
            if info.size <= ops.mask(index.width):
                index = ops.binary("%", index, info.size)
            index, made = code.snapshot(index, "index"), [allocate(code, kind, "cell")]
            if method.declaration.parameters[1:]:
                made.append(clear(code, allocate(code, type_argument(node, 2, scope), "result")))
            parts = [leaf for leaf in leaves(made[0]) if isinstance(leaf, ir.Var)]
            with code.section(ir.ATOMIC, call.where):
                code.add(ir.Load(info, index, parts))
                method.run([calls.Argument(v, call.where, is_private=True) for v in made], caller)
                code.add(ir.Store(info, index, list(parts)))
            return read_only(made[1]) if made[1:] else None

        return Object("RegisterAction", {"execute": Function(execute)})

    def _resubmit(self, node: ast.Instance, scope: Scope) -> Object:
        def emit(call: ast.Call, caller: Scope) -> None:
            parts = _data(call, caller, 1)
            width = sum(part.width for part in parts)
            if not 0 < width <= 64 or width % 8:
                raise unsupported(call.where, "resubmit data that is not 1 to 8 whole bytes")
            padding = ir.Const(0, self._carried.width - width)
            self.code.assign(self._carried, ops.concatenate([*parts, padding]))
            self.code.assign(self._resubmitted, 1)
            self._resubmits = True

        return Object("Resubmit", {"emit": Function(emit)})


def _data(call: ast.Call, scope: Scope, *counts: int) -> list[ir.Expr]:
    return operators.flatten(evaluate(arguments(call, *counts)[0], scope), call.where)
