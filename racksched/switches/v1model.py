"""The v1model architecture, as BMv2's simple_switch runs it."""

from racksched.switches import externs, packets
from racksched.switches import syntax as ast
from racksched.switches.architecture import Architecture
from racksched.switches.compiler import Constructor
from racksched.switches.lexer import unsupported
from racksched.switches.state import Register
from racksched.switches.values import BOOL, Bits, Function, Object, Scope, Struct, arguments

DROP_PORT = 511


class V1Model(Architecture):
    prelude = "struct standard_metadata_t { bit<9> ingress_port; bit<9> egress_spec; }"

    def externs(self) -> dict[str, object]:
        self._std = self.allocate("standard_metadata_t")
        self._resubmit_list = self.compiler.fresh()
        return {
            "V1Switch": self.package(6),
            "CounterType": externs.enum("packets"),
            "HashAlgorithm": externs.enum("csum16"),
            "counter": Constructor(externs.counter(self.compiler)),
            "register": Constructor(self._register),
            "hash": Function(self._hash),
            "mark_to_drop": Function(self._mark_to_drop),
            "random": Function(self._random),
            "resubmit_preserving_field_list": Function(self._resubmit),
            "update_checksum": Function(self._update_checksum),
        }

    def assemble(self, main: list[ast.Node]) -> None:
        compiler, std = self.compiler, self._std
        parser, verify, ingress, egress, checksum, deparser = main
        hdr, meta = self.user_structs(parser)
        spec = std.bits("egress_spec").code
        kept = [meta.bits(name).code for name, number in meta.preserved.items() if number == "1"]
        for variables in (hdr, meta, std):
            compiler.clear(variables)
        compiler.emit(f"at = {self._resubmit_list} = 0; {std.bits('ingress_port').code} = port")
        compiler.emit(f"if carried is not None: [{', '.join(kept)}] = carried")
        self.run(parser, packets.packet_in(compiler), hdr, meta, std)
        self.run(verify, hdr, meta)
        self.run(ingress, hdr, meta, std)
        compiler.emit(f"if {self._resubmit_list}: return again(data, port, [{', '.join(kept)}])")
        compiler.emit(f"if {spec} == {DROP_PORT}: return None")
        compiler.emit(f"port = {spec}")
        self.run(egress, hdr, meta, std)
        compiler.emit(f"if {spec} == {DROP_PORT}: return None")
        self.run(checksum, hdr, meta)
        compiler.emit("out = b''")
        self.run(deparser, packets.packet_out(compiler), hdr)
        compiler.emit("return port, out + data[at:]")

    def _register(self, node: ast.Instance, scope: Scope) -> Object:
        compiler = self.compiler
        width = compiler.width(externs.type_arguments(node, 1)[0], scope)
        cells = [0] * externs.size(compiler, arguments(node, 1)[0], scope)
        qualified, name = scope.qualified(node.name), compiler.share(cells)
        compiler.state.registers[qualified] = Register(qualified, {"": cells})

        def read(call: ast.Call, caller: Scope) -> None:
            target, where = arguments(call, 2)
            index = compiler.bits(where, caller, 32).code
            with compiler.nested(f"if {index} < {len(cells)}"):
                compiler.assign(target, Bits(f"{name}[{index}]", width), caller)

        def write(call: ast.Call, caller: Scope) -> None:
            where, what = arguments(call, 2)
            index, value = compiler.bits(where, caller, 32).code, compiler.bits(what, caller, width)
            compiler.emit(f"if {index} < {len(cells)}: {name}[{index}] = {value.code}")

        return Object({"read": Function(read), "write": Function(write)})

    def _checksum(self, algorithm: ast.Node, data: ast.Node, scope: Scope) -> Bits:
        externs.option(self.compiler, algorithm, scope)
        return externs.internet_checksum(
            self.compiler, self.compiler.items(data, scope), data.where
        )

    def _hash(self, call: ast.Call, scope: Scope) -> None:
        target, algorithm, base, data, limit = arguments(call, 5)
        if self.compiler.constant(base, scope) or self.compiler.constant(limit, scope) < 1 << 16:
            raise unsupported(call.where, "a hash with a base, or a maximum below 65536")
        self.compiler.assign(target, self._checksum(algorithm, data, scope), scope)

    def _update_checksum(self, call: ast.Call, scope: Scope) -> None:
        condition, data, target, algorithm = arguments(call, 4)
        with self.compiler.nested(f"if {self.compiler.bits(condition, scope, BOOL).code}"):
            self.compiler.assign(target, self._checksum(algorithm, data, scope), scope)

    def _mark_to_drop(self, call: ast.Call, scope: Scope) -> None:
        std = self.compiler.value(arguments(call, 1)[0], scope)
        if not isinstance(std, Struct) or std is not self._std:
            raise unsupported(call.where, "dropping anything but the standard metadata")
        self.compiler.emit(f"{std.bits('egress_spec').code} = {DROP_PORT}")

    def _random(self, call: ast.Call, scope: Scope) -> None:
        target, low, high = arguments(call, 3)
        span = self.compiler.constant(high, scope)
        if self.compiler.constant(low, scope) or span & (span + 1):
            raise unsupported(call.where, "a random range that is not a whole number of bits")
        width = self.compiler.bits(target, scope).width
        self.compiler.assign(target, Bits(f"random_bits({span.bit_length()})", width), scope)

    def _resubmit(self, call: ast.Call, scope: Scope) -> None:
        if self.compiler.constant(arguments(call, 1)[0], scope) != 1:
            raise unsupported(call.where, "field lists other than 1")
        self.compiler.emit(f"{self._resubmit_list} = 1")
