"""The ingress of one pipe of the Tofino Native Architecture. Egress must be empty."""

from collections.abc import Callable
from typing import NamedTuple

from racksched.switches import externs, operators, packets
from racksched.switches import syntax as ast
from racksched.switches.architecture import Architecture
from racksched.switches.compiler import Constructor
from racksched.switches.lexer import unsupported
from racksched.switches.state import Register
from racksched.switches.values import (
    Bits,
    Function,
    Object,
    Scope,
    Struct,
    arguments,
    expect,
    literal,
    mask,
)

_NO_PORT = -1


class _Cells(NamedTuple):
    columns: list[str]
    size: int


def crc32(polynomial: int) -> Callable[[bytes], int]:
    """Most significant bit first, with no initial value and no final XOR."""
    table = []
    for byte in range(256):
        value = byte << 24
        for _ in range(8):
            value = (value << 1 ^ (polynomial if value >> 31 else 0)) & 0xFFFFFFFF
        table.append(value)

    def digest(data: bytes) -> int:
        value = 0
        for byte in data:
            value = (value & 0xFFFFFF) << 8 ^ table[value >> 24 ^ byte]
        return value

    return digest


class Tna(Architecture):
    prelude = """
        header ingress_intrinsic_metadata_t {
            bit<1> resubmit_flag; bit<6> _pad; bit<9> ingress_port; bit<48> _timestamp;
        }
        struct ingress_intrinsic_metadata_from_parser_t { }
        struct ingress_intrinsic_metadata_for_deparser_t { bit<3> drop_ctl; bit<3> resubmit_type; }
        struct ingress_intrinsic_metadata_for_tm_t {
            bit<9> ucast_egress_port; bit<1> bypass_egress;
        }
    """

    def externs(self) -> dict[str, object]:
        self._port_metadata = 8 if self.include == "tna.p4" else 24
        return {
            "Pipeline": self.package(6),
            "Switch": self.package(1),
            "PORT_METADATA_SIZE": literal(8 * self._port_metadata, None),
            "CounterType_t": externs.enum("PACKETS"),
            "HashAlgorithm_t": externs.enum("CUSTOM"),
            "Checksum": Constructor(self._checksum),
            "Counter": Constructor(externs.counter(self.compiler)),
            "CRCPolynomial": Constructor(self._polynomial),
            "Hash": Constructor(self._hash),
            "Random": Constructor(self._random),
            "Register": Constructor(self._register),
            "RegisterAction": Constructor(self._register_action),
            "Resubmit": Constructor(self._resubmit),
            "min": Function(self._min),
        }

    def assemble(self, main: list[ast.Node]) -> None:
        compiler, where = self.compiler, main[0].where
        pipe = expect(compiler.value(main[0], compiler.root), Object, where)
        parser, ingress, deparser, _, *egress = expect(pipe.state, list, where)
        for block in map(self.block, egress):
            if block.body is None or block.body.statements:
                raise unsupported(block.where, "work in a Tofino's egress")
        hdr, meta = self.user_structs(parser)
        intr, prsr, dprsr, tm = (
            self.allocate(f"ingress_intrinsic_metadata{part}_t")
            for part in ("", "_from_parser", "_for_deparser", "_for_tm")
        )
        port, drop = tm.bits("ucast_egress_port").code, dprsr.bits("drop_ctl").code
        for variables in (hdr, meta, intr, dprsr, tm):
            compiler.clear(variables)
        # The chip leaves metadata undefined, so a read before a write should not look like 0.
        for leaf in meta.leaves():
            compiler.emit(f"{leaf.code} = {mask(leaf.width or 1)}")
        compiler.emit(f"frame = data; at = 0; out = b''; {port} = {_NO_PORT}")
        compiler.emit(
            "data = ((carried is not None) << 63 | port << 48).to_bytes(8)"
            f" + (carried or b'').ljust({self._port_metadata}, bytes(1)) + frame"
        )
        self.run(parser, packets.packet_in(compiler), hdr, meta, intr)
        self.run(ingress, hdr, meta, intr, prsr, dprsr, tm)
        self.run(deparser, packets.packet_out(compiler), hdr, meta, dprsr)
        compiler.emit(f"if {drop} & 1 or {port} == {_NO_PORT}: return None")
        # An empty egress parser accepts any frame, so only a bypass is certain to leave it whole.
        compiler.emit(
            f"return ({port}, out + data[at:]) if {tm.bits('bypass_egress').code} else None"
        )

    def _min(self, call: ast.Call, scope: Scope) -> Bits:
        left, right = (self.compiler.bits(each, scope) for each in arguments(call, 2))
        less = operators.operate("<", [left, right], call.where)
        return operators.operate("?", [less, left, right], call.where)

    def _random(self, node: ast.Instance, scope: Scope) -> Object:
        width = self.compiler.width(externs.type_arguments(node, 1)[0], scope)
        draw = Bits(f"random_bits({width})", width)
        return Object({"get": Function(lambda call, caller: self.compiler.snapshot(draw))})

    def _polynomial(self, node: ast.Instance, scope: Scope) -> Object:
        polynomial, *options = (self.compiler.constant(each, scope) for each in arguments(node, 6))
        if any(options) or self.compiler.width(externs.type_arguments(node, 1)[0], scope) != 32:
            raise unsupported(node.where, "CRCs other than plain 32-bit ones")
        return Object({}, polynomial)

    def _hash(self, node: ast.Instance, scope: Scope) -> Object:
        compiler = self.compiler
        algorithm, polynomial = arguments(node, 2)
        externs.option(compiler, algorithm, scope)
        chosen = expect(compiler.value(polynomial, scope), Object, node.where)
        digest = compiler.share(crc32(expect(chosen.state, int, node.where)))
        width = compiler.width(externs.type_arguments(node, 1)[0], scope)

        def get(call: ast.Call, caller: Scope) -> Bits:
            data = operators.concatenate(compiler.items(arguments(call, 1)[0], caller), call.where)
            length = -(-(data.width or 0) // 8)
            return Bits(f"({digest}({data.code}.to_bytes({length})) & {mask(width)})", width)

        return Object({"get": Function(get)})

    def _checksum(self, node: ast.Instance, scope: Scope) -> Object:
        compiler, total = self.compiler, self.compiler.fresh()
        compiler.emit(f"{total} = 0")

        def subtract(call: ast.Call, caller: Scope) -> None:
            parts = compiler.items(arguments(call, 1)[0], caller)
            compiler.emit(f"{total} -= {externs.ones_complement_sum(parts, call.where)}")

        def deposit(call: ast.Call, caller: Scope) -> None:
            compiler.assign(arguments(call, 1)[0], Bits(f"({total} % 65535)", 16), caller)

        def update(call: ast.Call, caller: Scope) -> Bits:
            data, *zeros_as_ones = arguments(call, 1, 2)
            value = externs.internet_checksum(compiler, compiler.items(data, caller), call.where)
            if zeros_as_ones and compiler.constant(zeros_as_ones[0], caller):
                return Bits(f"({value.code} or 65535)", 16)
            return value

        return Object(
            {
                "subtract": Function(subtract),
                "subtract_all_and_deposit": Function(deposit),
                "update": Function(update),
            }
        )

    def _register(self, node: ast.Instance, scope: Scope) -> Object:
        compiler = self.compiler
        length, *initial = arguments(node, 1, 2)
        size = externs.size(compiler, length, scope)
        cell = compiler.allocate(externs.type_arguments(node, 2)[0], scope)
        names = list(cell.fields) if isinstance(cell, Struct) else [""]
        starts = [0] * len(names)
        if initial:
            items = expect(initial[0], ast.Items, node.where).items
            starts = [compiler.constant(item, scope) for item in items]
        if len(starts) != len(names):
            raise unsupported(node.where, "an initial value that does not fill the cell")
        register = Register(
            scope.qualified(node.name),
            {name: [start] * size for name, start in zip(names, starts, strict=True)},
        )
        compiler.state.registers[register.name] = register
        return Object({}, _Cells([compiler.share(c) for c in register.columns.values()], size))

    def _register_action(self, node: ast.Instance, scope: Scope) -> Object:
        compiler = self.compiler
        register = expect(compiler.value(arguments(node, 1)[0], scope), Object, node.where)
        columns, size = expect(register.state, _Cells, node.where)
        method = expect(node.method, ast.Action, node.where)
        index_width = compiler.width(externs.type_arguments(node, 3)[1], scope)

        def execute(call: ast.Call, caller: Scope) -> object:
            given = compiler.bits(arguments(call, 1)[0], caller, index_width)
            index = compiler.snapshot(Bits(f"{given.code} % {size}", index_width)).code
            inner = Scope(scope)
            made = [compiler.allocate(parameter.type, scope) for parameter in method.parameters]
            for parameter, variable in zip(method.parameters, made, strict=True):
                inner.define(parameter, variable)
            fields = list(Struct(dict(zip("c", made, strict=False))).leaves())
            if len(fields) != len(columns) or len(made) > 2:
                raise unsupported(method.where, "parameters other than the cell and one result")
            for field, column in zip(fields, columns, strict=True):
                compiler.emit(f"{field.code} = {column}[{index}]")
            for result in made[1:]:
                compiler.clear(result)
            compiler.statement(method.body, inner)
            for field, column in zip(fields, columns, strict=True):
                compiler.emit(f"{column}[{index}] = {field.code}")
            return made[1] if made[1:] else None

        return Object({"execute": Function(execute)})

    def _resubmit(self, node: ast.Instance, scope: Scope) -> Object:
        def emit(call: ast.Call, caller: Scope) -> None:
            parts = self.compiler.items(arguments(call, 1)[0], caller)
            data = operators.concatenate(parts, call.where)
            if not data.width or data.width % 8 or data.width > 64:
                raise unsupported(call.where, "resubmit data that is not 1 to 8 whole bytes")
            self.compiler.emit(
                f"return again(frame, port, {data.code}.to_bytes({data.width // 8}))"
            )

        return Object({"emit": Function(emit)})
