"""The IR as C, with a function for each control, action and parser state.

Whatever includes `program.h` sets `port` and `length` in a `struct packet`, and calls `p4_process`.
If that returns 1, it makes `p4_emitted` bytes of room in place of `consumed`, calls `p4_emit`, and
sends to `egress`.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from importlib.resources import files

from racksched.compiler import ir
from racksched.compiler import operations as ops
from racksched.compiler.back import c_state, limbs
from racksched.compiler.back.layout import Layout

_RESERVED = re.compile(
    r"(auto|break|case|char|const|continue|default|do|double|else|enum|extern|float|for|goto|if"
    r"|inline|int|long|register|restrict|return|short|signed|sizeof|static|struct|switch|typedef"
    r"|union|unsigned|void|volatile|while|asm|typeof|bool|true|false|linux|unix|offsetof|errno"
    r"|u8|u16|u32|u64|p|s|at|frame|end|found|record|port|egress"
    r"|[0-9].*|(p4|get|set|find|action|control|parser|function|state)_.*)"
)
_SHARED = "struct packet *restrict p, struct state *restrict s"
_FRAME = "const u8 *frame, const u8 *end"
_STATEFUL = ir.Load | ir.Store | ir.Count


def to_c(program: ir.Program) -> dict[str, str]:
    """`program.h`, and the `p4.h` that it includes."""
    support = (files(__package__) / "p4.h").read_text()
    return {"p4.h": support, "program.h": _Writer(limbs.split_wide_values(program)).text()}


def _mentioned(body: ir.Body) -> Iterator[ir.Var]:
    """Outside the blocks that it holds."""
    for statement in ir.walk(body, into_blocks=False):
        if not isinstance(statement, ir.Clear | ir.Extract):
            yield from ir.writes(statement)
        for value in ir.reads(statement):
            yield from ir.variables(value)


def _safe(name: str) -> str:
    return f"the__{name}" if _RESERVED.fullmatch(name) else name


class _Writer:
    def __init__(self, program: ir.Program) -> None:
        self._program = program
        self._layout = Layout(program)
        self._functions: list[str] = []
        self._function_names: set[str] = set()
        blocks = [each.body for each in ir.walk(program.body) if isinstance(each, ir.Block)]
        users: dict[ir.Var, set[int]] = defaultdict(set)
        for body in (program.body, *blocks):
            for variable in _mentioned(body):
                users[variable].add(id(body))
        self._fields = [variable for variable in users if variable.header]
        # What only one function uses is its local variable.
        self._members = {v: _safe(v.name) for v in users if len(users[v]) > 1 and not v.header}
        self._members |= {present: _safe(present.name) for present, _ in program.emitted}
        self._members |= {
            program.port: "port",
            program.length: "length",
            program.sends: "sends",
            program.egress: "egress",
            program.consumed: "consumed",
        }

    def text(self) -> str:
        process = self._process()
        lines = ["// Compiled from P4. Change that, not this.", '#include "p4.h"', ""]
        lines += [*c_state.declare_state(self._layout), *self._packet()]
        lines += map(c_state.declare_lookup, self._layout.tables.values())
        return "\n".join([*lines, *self._functions, *process, *self._deparser(), ""])

    def _packet(self) -> Iterator[str]:
        moved = (s for s in ir.walk(self._program.body) if isinstance(s, ir.Clear | ir.Extract))
        headers = [*(each.header for each in moved), *(each.header for each in self._fields)]
        headers += [header for _, header in self._program.emitted]
        yield "// One packet's variables. A header has a spare word, for a load that overhangs it."
        yield "struct packet {"
        yield from (f"    u64 {name};" for name in self._members.values())
        for header in filter(None, dict.fromkeys(headers)):
            yield f"    u64 {_safe(header.name)}[{header.size // 8 + 2}];"
        yield "};\n"
        for field in self._fields:
            assert field.header
            header_name = _safe(field.header.name)
            yield f"P4_FIELD({field.name}, {header_name}, {field.offset}, {field.width})"
        yield ""

    def _locals(self, body: ir.Body) -> list[str]:
        own = dict.fromkeys(v for v in _mentioned(body) if not (v.header or v in self._members))
        return [f"    u64 {_safe(variable.name)} = 0;" for variable in own]

    def _process(self) -> list[str]:
        """One packet at a time has the registers, so packets keep their order as in a pipeline."""
        body = self._program.body
        stateful = [any(isinstance(each, _STATEFUL) for each in ir.walk([s])) for s in body]
        lines = [f"P4_INLINE int p4_process({_SHARED}, {_FRAME}) {{", *self._locals(body)]
        for number, statement in enumerate(body):
            if stateful[number] and not any(stateful[:number]):
                lines.append("    if (!p4_lock(&s->lock)) return 0;")
            lines += self._body([statement])
            if stateful[number] and not any(stateful[number + 1 :]):
                lines.append("    p4_unlock(&s->lock);")
        return [*lines, "    return p->sends != 0;", "}", ""]

    def _deparser(self) -> Iterator[str]:
        emitted = [(self._code(present), header) for present, header in self._program.emitted]
        yield "P4_INLINE u64 p4_emitted(const struct packet *p) {"
        sizes = [f"{present} * {header.size}" for present, header in emitted]
        yield "    return " + (" +\n           ".join(sizes) or "0") + ";\n}\n"
        yield "P4_INLINE int p4_emit(const struct packet *p, u8 *frame, const u8 *end) {"
        for present, header in emitted:
            yield f"    if ({present}) {{"
            yield f"        if (frame + {header.size} > end) return 0;"
            yield f"        p4_copy(frame, p->{_safe(header.name)}, {header.size});"
            yield f"        frame += {header.size};\n    }}"
        yield "    return 1;\n}"

    def _body(self, body: ir.Body) -> list[str]:
        return [f"    {line}" for statement in body for line in self._statement(statement)]

    def _statement(self, statement: ir.Statement) -> Iterator[str]:
        code, layout = self._bare, self._layout
        match statement:
            case ir.Assign(target, value):
                yield self._assign(target, code(value))
            case ir.If(branches, otherwise):
                for number, (condition, body) in enumerate(branches):
                    yield f"{'} else ' * bool(number)}if ({code(condition)}) {{"
                    yield from self._body(body)
                yield from ["} else {", *self._body(otherwise), "}"] if otherwise else "}"
            case ir.Block():
                yield self._call(statement)
            case ir.Leave():
                yield "return;"
            case ir.Lookup():
                yield from self._lookup(statement)
            case ir.Load(register, index, targets):
                cell = f"s->{layout.registers[register.name].name}[at]"
                moves = [self._assign(each, f"{cell}[{n}]") for n, each in enumerate(targets)]
                yield from self._indexed(index, register.size, moves)
            case ir.Store(register, index, values):
                cell = f"s->{layout.registers[register.name].name}[at]"
                moves = [f"{cell}[{n}] = {code(each)};" for n, each in enumerate(values)]
                yield from self._indexed(index, register.size, moves)
            case ir.Count(counter, index):
                moves = [f"s->{layout.counters[counter.name].name}[at]++;"]
                yield from self._indexed(index, counter.size, moves)
            case ir.Random(target):
                yield self._assign(target, f"p4_random() & {ops.mask(target.width):#x}")
            case ir.Clear(header):
                size = -(-sum(field.width for field in header.fields) // 8)
                yield f"p4_clear(p->{_safe(header.name)}, {size});"
            case ir.Extract(header, offset):
                copy = f"p4_copy(p->{_safe(header.name)}, frame + {offset}, {header.size});"
                yield f"if (frame + {offset + header.size} <= end) {copy}"

    def _assign(self, target: ir.Var, code: str) -> str:
        return (
            f"set_{target.name}(p, {code});" if target.header else f"{self._code(target)} = {code};"
        )

    def _indexed(self, index: ir.Expr, size: int, moves: list[str]) -> list[str]:
        start = ["{", f"    u64 at = {self._bare(index)};", "    P4_OPAQUE(at);"]
        return [*start, f"    if (at < {size}) {{", *(" " * 8 + m for m in moves), "    }", "}"]

    def _call(self, block: ir.Block) -> str:
        lines = [*self._locals(block.body), *self._body(block.body)]
        name = base = re.sub(r"\W+", "_", f"{block.kind}_{block.name}", flags=re.ASCII)
        copies = 1
        while name in self._function_names:
            name = f"{base}_{(copies := copies + 1)}"
        self._function_names.add(name)
        parses = any(isinstance(each, ir.Extract) for each in ir.walk(block.body))
        self._functions += [
            f"// {block.kind} {block.name}, {block.where}",
            f"P4_INLINE void {name}({_SHARED}{f', {_FRAME}' * parses}) {{",
            *lines,
            "}\n",
        ]
        return f"{name}(p, s{', frame, end' * parses});"

    def _lookup(self, lookup: ir.Lookup) -> Iterator[str]:
        table, limbs_given, keys = self._layout.tables[lookup.table.name], iter(lookup.keys), []
        for _, width in lookup.table.keys if lookup.keys else ():
            keys += [next(limbs_given) for _ in limbs.widths(width)][::-1]
        words = ops.pieces(ops.concatenate(keys), limbs.LIMB)[::-1] if keys else [ops.FALSE]
        name = table.name
        yield "{"
        yield f"    u32 found = find_{name}(s, {', '.join(map(self._bare, words))});"
        yield "    " + self._assign(lookup.hit, "found != 0")
        yield f"    if (!found) found = P4_LINK(s->{name}.default_record);"
        yield f"    const struct {name}_record *record ="
        yield f"        &s->{name}.records[found % {table.records}];"
        yield "    " + self._assign(lookup.action, "record->action")
        for arguments in lookup.arguments:
            for number, argument in enumerate(arguments):
                yield "    " + self._assign(argument, f"record->data[{number}]")
        yield "}"

    def _bare(self, value: ir.Expr) -> str:
        code = self._code(value)
        return code[1:-1] if code.startswith("(") else code

    def _wide(self, value: ir.Expr) -> str:
        """As a u64. C would take a small constant or a comparison as an int."""
        return self._code(value) if isinstance(value, ir.Var) else f"(u64){self._code(value)}"

    def _code(self, value: ir.Expr) -> str:
        if isinstance(value, ir.Const):
            return str(value.value) if value.value < 10 else hex(value.value)
        if isinstance(value, ir.Var):
            if value.header:
                return f"get_{value.name}(p)"
            return f"p->{self._members[value]}" if value in self._members else _safe(value.name)
        name, operands, width = value.name, value.operands, value.width
        mask = hex(ops.mask(width))
        match name:
            case "+" | "-" | "*":
                return f"(({self._wide(operands[0])} {name} {self._code(operands[1])}) & {mask})"
            case "!":
                return f"(!{self._code(operands[0])})"
            case "?":
                return "({} ? {} : {})".format(*map(self._code, operands))
            case "<<":
                return "(p4_shift_left({}, {}) & {})".format(*map(self._bare, operands), mask)
            case ">>":
                return "p4_shift_right({}, {})".format(*map(self._bare, operands))
            case "bits":
                shifted = f" >> {value.setting}" * bool(value.setting)
                return f"({self._wide(operands[0])}{shifted} & {mask})"
            case "++":
                terms = []
                for operand in operands:
                    width -= operand.width
                    if operand != ir.Const(0, operand.width):
                        terms.append(self._wide(operand) + f" << {width}" * bool(width))
                return f"({' | '.join(terms)})"
            case "sum16":
                return f"p4_fold16({' + '.join(map(self._wide, operands))})"
            case "crc" | "crc_reflected":
                settings = [operands[1].width, hex(value.setting), *[width] * (name == "crc")]
                return f"p4_{name}({', '.join([*map(self._bare, operands), *map(str, settings)])})"
        return f"({f' {name} '.join(map(self._code, operands))})"
