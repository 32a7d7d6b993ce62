"""The v1model architecture, as BMv2's simple_switch runs it."""

from collections.abc import Iterator, Sequence

from racksched.compiler import ir
from racksched.compiler import operations as ops
from racksched.compiler import syntax as ast
from racksched.compiler.front import multicast, operators, packets, types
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
)
from racksched.compiler.front.declarations import Block
from racksched.compiler.front.expressions import (
    assign,
    constant,
    evaluate,
    evaluate_all,
    has_effects,
    require_writable,
)
from racksched.compiler.front.multicast import DROP_PORT
from racksched.compiler.front.values import (
    Composite,
    Data,
    Function,
    Number,
    Object,
    Scalar,
    Scope,
    arguments,
    clear,
    expect,
    leaves,
    settle,
)
from racksched.compiler.source import P4Error, unsupported
from racksched.compiler.state import RegisterInfo

_REPLICATED, _RESUBMITTED = 5, 6  # BMv2's instance_type
_NO_LIST = 0x100  # in place of a field list's number, while no resubmit has been asked for


class V1Model(Architecture):
    """Lowers a program for v1model."""

    package = "V1Switch"
    prelude = """
        struct standard_metadata_t {
            bit<9> ingress_port; bit<9> egress_spec; bit<9> egress_port; bit<32> instance_type;
            bit<32> packet_length; bit<16> mcast_grp; bit<1> checksum_error; error parser_error;
            bit<48> ingress_global_timestamp;
        }
        enum CounterType { packets }
        enum HashAlgorithm { crc32, crc16, identity, csum16 }
    """
    unmodelled = """
        action_profile action_selector assert assume Checksum16 clone clone3
        clone_preserving_field_list CloneType digest direct_counter direct_meter log_msg meter
        MeterType recirculate recirculate_preserving_field_list resubmit static_assert truncate
        update_checksum_with_payload verify_checksum_with_payload
    """

    def __init__(self, include: str) -> None:
        super().__init__(include)
        self._std = self.variable(self.root.names["standard_metadata_t"], "std")
        self._resubmit_list = self.code.variable("resubmit_list", 9)
        self._resubmits: set[int] = set()

    def constructors(self) -> dict[str, Build]:
        """The package, counters and registers."""
        return {"V1Switch": self.packaging(6), "counter": self.counter, "register": self._register}

    def functions(self) -> dict[str, Lower]:
        """The extern functions that are modelled."""
        return {
            "hash": self._hash,
            "mark_to_drop": self._mark_to_drop,
            "random": self._random,
            "resubmit_preserving_field_list": self._resubmit,
            "update_checksum": self._update_checksum,
            "verify_checksum": self._verify_checksum,
        }

    def assemble(self, main: Sequence[object], where: str) -> None:
        """Runs the ingress, once more if it resubmits, and then the egress."""
        code, std = self.code, self._std
        *first_half, egress, checksum, deparser = self.blocks(main, where)
        hdr, meta = self.user_structs(first_half[0])
        clear(code, meta)
        self._ingress(first_half, hdr, meta, 0)
        resubmitted = ops.binary("!=", self._resubmit_list, _NO_LIST)
        if self._resubmits:
            with code.when(resubmitted):
                self._keep_listed(meta)
                self._ingress(first_half, hdr, meta, _RESUBMITTED)
        spec, group = field(std, "egress_spec"), field(std, "mcast_grp")
        multicasts = multicast.is_ever_set(group, code.body)
        if multicasts and self._moves_ingress_port():
            raise unsupported(where, "multicast in a program that changes ingress_port")
        floods = code.snapshot(ops.binary("!=", group, 0), "floods") if multicasts else ops.FALSE
        has_way = ops.any_of([floods, ops.binary("!=", spec, DROP_PORT)])
        # As on a Tofino, a packet goes round only once, so that no program can hang the switch.
        with code.when(ops.all_of([has_way, ops.negate(resubmitted)])):
            code.assign(self.egress, ops.resize(spec, 32))
            code.assign(field(std, "egress_port"), spec)
            code.assign(spec, 0)
            if multicasts:
                with code.when(floods):
                    self._replicate(egress, hdr, meta)
            self.run(egress, hdr, meta, std)
            with code.when(ops.binary("!=", spec, DROP_PORT)):
                self.run(checksum, hdr, meta)
                self.run(deparser, packets.packet_out(code), hdr)
                code.assign(self.sends, 1)

    def _moves_ingress_port(self) -> bool:
        port = field(self._std, "ingress_port")
        blocks = (each for each in ir.walk(self.code.body) if isinstance(each, ir.Block))
        return any(port in ir.writes(each) for block in blocks for each in ir.walk(block.body))

    def _replicate(self, egress: Block, hdr: Composite, meta: Composite) -> None:
        """Tries the sender's copy on spare variables. One run then serves for all the others."""
        code, std = self.code, self._std
        code.assign(field(std, "instance_type"), _REPLICATED)
        code.assign(field(std, "egress_port"), field(std, "ingress_port"))
        spares = [self.variable(each.type, "senders") for each in (hdr, meta, std)]
        for spare, original in zip(spares, (hdr, meta, std), strict=True):
            assign(code, spare, original, code.where)
        with code.aside() as trial:
            self.run(egress, *spares)
        names = ("ingress_port", "egress_port", "egress_spec", "mcast_grp")
        multicast.check_copies_are_alike(trial, *(field(spares[2], name) for name in names))
        code.body += trial
        reflects = ops.binary("!=", field(spares[2], "egress_spec"), DROP_PORT)
        code.assign(self.egress, egress_of(self.port, field(std, "mcast_grp"), reflects))
        code.assign(field(std, "egress_port"), ops.invert(field(std, "ingress_port")))

    def _ingress(self, blocks: list[Block], hdr: Composite, meta: Composite, kind: int) -> None:
        code, std = self.code, self._std
        parser, verify, ingress = blocks
        clear(code, hdr)
        clear(code, std)
        code.assign(self._resubmit_list, _NO_LIST)
        # BMv2 keeps no standard metadata through a resubmit, not even the port.
        code.assign(field(std, "ingress_port"), 0 if kind == _RESUBMITTED else self.port)
        code.assign(field(std, "packet_length"), self.frame.length)
        code.assign(field(std, "instance_type"), kind)
        self.run(parser, self.frame.packet_in(), hdr, meta, std)
        code.assign(field(std, "parser_error"), self.frame.error)
        self.run(verify, hdr, meta)
        code.assign(field(std, "ingress_global_timestamp"), self.clock_us())
        self.run(ingress, hdr, meta, std)

    def _keep_listed(self, meta: Composite) -> None:
        def parts(value: Data, lists: list[str]) -> Iterator[tuple[ir.Expr, list[str]]]:
            kind = value.type
            if isinstance(value, Scalar) or not isinstance(kind, types.Struct) or kind.is_header:
                yield from ((leaf, lists) for leaf in leaves(value))
                return
            for name, each in value.fields.items():
                yield from parts(each, lists + kind.field_lists[name])

        for leaf, lists in parts(meta, []):
            if not all(each.isascii() and each.isdigit() for each in lists):
                raise unsupported(self.code.where, "a @field_list that is not plain numbers")
            kept = ops.any_of([ops.binary("==", self._resubmit_list, int(n[:3])) for n in lists])
            self.code.assign(leaf, ops.choose(kept, leaf, ir.Const(0, leaf.width)))

    def _register(self, node: ast.Instance, scope: Scope) -> Object:
        code, kind = self.code, bits_argument(node, 0, scope)
        size = cells(arguments(node, 1)[0], scope)
        columns = (("", kind.width, 0),)
        info = self.add_register(
            RegisterInfo(scope.claim(node), size, columns, kind.signed), node.where
        )

        def read(call: ast.Call, caller: Scope) -> None:
            target, index = (evaluate(each, caller) for each in arguments(call, 2))
            at = index_of(index, info, node, scope, call.where)
            old = operators.as_bits(require_writable(target, call.where), kind, call.where)
            if isinstance(old, ir.Var):
                code.add(ir.Load(info, at, [old]))
                return
            code.assign(cell := code.variable("cell", kind.width), old)
            code.add(ir.Load(info, at, [cell]))
            code.assign(old, cell)

        def write(call: ast.Call, caller: Scope) -> None:
            index, value = evaluate_all(arguments(call, 2), caller)
            at = index_of(index, info, node, scope, call.where)
            code.add(ir.Store(info, at, [operators.as_bits(value, kind, call.where)]))

        return Object("register", {"read": Function(read), "write": Function(write)})

    def _digest(self, algorithm: ast.Node, data: object, scope: Scope) -> ir.Expr:
        name, parts = option(algorithm, scope), operators.flatten(data, algorithm.where)
        if name == "csum16":
            return ops.invert(ops.ones_complement_sum(parts))
        if not parts or sum(part.width for part in parts) % 8:
            raise unsupported(algorithm.where, f"{name} of anything but whole bytes")
        whole = ops.concatenate(parts)
        if name == "crc16":
            return ops.crc(whole, 0xA001, ir.Const(0, 16), reflected=True)
        if name == "crc32":
            return ops.invert(ops.crc(whole, 0xEDB88320, ops.const(-1, 32), reflected=True))
        if name != "identity" or whole.width > 64:
            raise unsupported(algorithm.where, f"{name} here")
        return whole

    def _set_number(self, target: object, value: ir.Expr, where: str) -> None:
        variable = expect(target, Scalar, "a variable of bits", where)
        value = ops.resize(value, variable.bits.width)
        assign(self.code, variable, Scalar(variable.type, value), where)

    def _hash(self, call: ast.Call, scope: Scope) -> None:
        target, algorithm, *rest = arguments(call, 5)
        variable, (base, data, limit) = evaluate(target, scope), evaluate_all(rest, scope)
        digest, most = self._digest(algorithm, data, scope), _as_64_bits(limit, call.where)
        if not isinstance(most, ir.Const) or most.value <= ops.mask(digest.width):
            # With a maximum of 0, the result is the base.
            divisor = ops.choose(ops.binary("==", most, 0), ir.Const(1, 64), most)
            digest = ops.binary("%", ops.resize(digest, 64), divisor)
        if operators.known(base) != 0:
            digest = ops.binary("+", ops.resize(digest, 64), _as_64_bits(base, call.where))
        self._set_number(variable, digest, call.where)

    def _checksum(self, call: ast.Call, scope: Scope) -> tuple[ir.Expr, Scalar, ir.Expr]:
        """Whether it applies, its field, and its right value."""
        *rest, target, algorithm = arguments(call, 4)
        test, data = evaluate_all(rest, scope)
        if has_effects(target):
            test, data = settle(self.code, test), settle(self.code, data)
        checksum = expect(evaluate(target, scope), Scalar, "a checksum field", call.where)
        right = ops.resize(self._digest(algorithm, data, scope), checksum.bits.width)
        return operators.as_bits(test, types.BOOL, call.where), checksum, right

    def _update_checksum(self, call: ast.Call, scope: Scope) -> None:
        applies, checksum, right = self._checksum(call, scope)
        with self.code.when(applies):
            self._set_number(checksum, right, call.where)

    def _verify_checksum(self, call: ast.Call, scope: Scope) -> None:
        applies, checksum, right = self._checksum(call, scope)
        with self.code.when(ops.all_of([applies, ops.binary("!=", checksum.bits, right)])):
            self.code.assign(field(self._std, "checksum_error"), 1)

    def _mark_to_drop(self, call: ast.Call, scope: Scope) -> None:
        std = require_writable(evaluate(arguments(call, 1)[0], scope), call.where)
        if not isinstance(std, Composite) or std.type != self._std.type:
            raise P4Error(call.where, "mark_to_drop takes the standard metadata")
        self.code.assign(field(std, "egress_spec"), DROP_PORT)
        self.code.assign(field(std, "mcast_grp"), 0)

    def _random(self, call: ast.Call, scope: Scope) -> None:
        target, *bounds = arguments(call, 3)
        variable = expect(evaluate(target, scope), Scalar, "a variable of bits", call.where)
        values = evaluate_all(bounds, scope)
        if variable.bits.width > 32 or getattr(variable.type, "signed", False):
            raise unsupported(call.where, "a random number that is signed, or of over 32 bits")
        low, high = (
            ops.resize(operators.as_bits(v, variable.type, call.where), 64) for v in values
        )
        span = ops.binary("+", ops.binary("-", high, low), 1)
        if isinstance(span, ir.Const) and span.value > 1 and span.value.bit_count() == 1:
            drawn = ops.resize(self.random_bits(span.value.bit_length() - 1), 64)
        else:
            drawn = ops.shift(">>", ops.binary("*", ops.resize(self.random_bits(32), 64), span), 32)
        self._set_number(variable, ops.binary("+", drawn, low), call.where)

    def _resubmit(self, call: ast.Call, scope: Scope) -> None:
        self._resubmits.add(number := constant(arguments(call, 1)[0], scope) & 0xFF)
        self.code.assign(self._resubmit_list, number)


def _as_64_bits(value: object, where: str) -> ir.Expr:
    if isinstance(value, Number):
        return ops.const(value.value, 64)
    return ops.resize(expect(value, Scalar, "a number", where).bits, 64)
