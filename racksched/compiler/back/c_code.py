"""The C for statements and expressions, which `c` and `c_shortcuts` share.

The two differ in where variables live and in what a block becomes, and say so in a subclass.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

from racksched.compiler import ir
from racksched.compiler import operations as ops
from racksched.compiler.back import c_state, limbs
from racksched.compiler.back.layout import Layout, TableLayout
from racksched.compiler.back.locking import Protection
from racksched.compiler.shortcuts.knowledge import shape

_RESERVED = re.compile(
    r"(auto|break|case|char|const|continue|default|do|double|else|enum|extern|float|for|goto|if"
    r"|inline|int|long|register|restrict|return|short|signed|sizeof|static|struct|switch|typedef"
    r"|union|unsigned|void|volatile|while|asm|typeof|bool|true|false|linux|unix|offsetof|errno"
    r"|u8|u16|u32|u64|p|s|at|cpu|frame|inner|end|length|lock|entry|record|port|egress"
    r"|[0-9].*|(p4|record|get|set|find|probe|search|read|action|control|parser|function|state)_.*)"
)


def safe(name: str) -> str:
    """A P4 name, changed if C or the generated code already has a use for it."""
    return f"the__{name}" if _RESERVED.fullmatch(name) else name


def indented(lines: Iterable[str]) -> list[str]:
    """The lines, one level deeper."""
    return [f"    {line}" for line in lines]


class CodeWriter(ABC):
    """Writes IR that has its locks, and no value of more than 64 bits."""

    def __init__(self, program: ir.Program, layout: Layout) -> None:
        self.program, self.layout = program, layout

    @abstractmethod
    def variable(self, variable: ir.Var) -> str:
        """The expression that reads a variable."""

    @abstractmethod
    def assign(self, target: ir.Var, code: str) -> str:
        """The statement that gives a variable the value of `code`."""

    @abstractmethod
    def bytes_of(self, header: ir.Header, offset: int, width: int) -> str:
        """The address of a header's first byte, for a read of these bits."""

    @abstractmethod
    def block(self, block: ir.Block) -> Iterator[str]:
        """The lines that run a block."""

    @abstractmethod
    def leave(self) -> str:
        """The statement that leaves the innermost block."""

    def declare_cpu(self, body: ir.Body, into_blocks: bool = True) -> list[str]:
        """Declares `cpu`, if the body uses anything that each CPU has its own of."""
        statements = ir.walk(body, into_blocks)
        if any(isinstance(each, ir.Count | ir.Random | ir.Toggle) for each in statements):
            return ["u64 cpu = p4_within(p4_cpu(), P4_CPUS);"]
        return []

    def body(self, body: ir.Body) -> list[str]:
        """The lines of some statements, indented."""
        return indented(line for statement in body for line in self.statement(statement))

    def statement(self, statement: ir.Statement) -> Iterator[str]:
        """The lines of one statement."""
        match statement:
            case ir.Assign(target, value):
                yield self.assign(target, self.bare(value))
            case ir.If():
                yield from self._if(statement)
            case ir.Block():
                yield from self.block(statement)
            case ir.Locked():
                yield from self.locked(statement)
            case ir.Leave():
                yield self.leave()
            case ir.Lookup():
                yield from self._lookup(statement)
            case ir.Load(register, index):
                yield from self.indexed(index, register.size, self._load(statement))
            case ir.Store(register, index):
                yield from self.indexed(index, register.size, self._store(statement))
            case ir.Toggle(register, index, bits):
                cell = c_state.cell(self.layout, register.name, "at")
                yield from self.indexed(index, register.size, [f"{cell}[0] ^= {self.bare(bits)};"])
            case ir.Count(counter, index):
                name = self.layout.counters[counter.name].name
                yield from self.indexed(index, counter.size, [f"s->cpus[cpu].{name}[at]++;"])
            case ir.Clock(target):
                yield self.assign(target, f"p4_clock_us() & {ops.mask(target.width):#x}")
            case ir.Random(target):
                drawn = f"p4_random(&s->cpus[cpu].seed) & {ops.mask(target.width):#x}"
                yield self.assign(target, drawn)
            case ir.Clear(header):
                size = -(-sum(field.width for field in header.fields) // 8)
                yield f"p4_clear(p->{safe(header.name)}, {size});"
            case ir.Extract(header, offset):
                copy = f"p4_copy(p->{safe(header.name)}, frame + {offset}, {header.size});"
                yield f"if (frame + {offset + header.size} <= end) {copy}"

    def _if(self, statement: ir.If) -> Iterator[str]:
        for number, (condition, body) in enumerate(statement.branches):
            yield f"{'} else if' if number else 'if'} ({self.bare(condition)}) {{"
            yield from self.body(body)
        if statement.otherwise:
            yield "} else {"
            yield from self.body(statement.otherwise)
        yield "}"

    def locked(self, locked: ir.Locked) -> Iterator[str]:
        """The lines that run some statements under a lock."""
        lock = c_state.lock(self.layout.groups[locked.lock], self.bare(locked.index))
        yield from ["{", f"    u32 *lock = {lock};", "    p4_lock(lock);"]
        yield from self.body(locked.body)
        yield from ["    p4_unlock(lock);", "}"]

    def _load(self, load: ir.Load) -> list[str]:
        name = load.register.name
        if self.layout.group_of[name].group.protection is Protection.PER_CPU:
            return [self.assign(load.targets[0], f"read_{self.layout.registers[name].name}(s, at)")]
        cell = c_state.cell(self.layout, name, "at")
        return [self.assign(each, f"{cell}[{n}]") for n, each in enumerate(load.targets)]

    def _store(self, store: ir.Store) -> list[str]:
        name = store.register.name
        cell = c_state.cell(self.layout, name, "at")
        is_alone = self.layout.group_of[name].group.protection is Protection.NONE
        form = "P4_UPDATE({}[{}], {});" if is_alone else "{}[{}] = {};"
        return [form.format(cell, n, self.bare(each)) for n, each in enumerate(store.values)]

    def indexed(self, index: ir.Expr, size: int, moves: list[str]) -> list[str]:
        """The lines that set `at` to the index, and run `moves` if that is below `size`."""
        start = [f"u64 at = {self.bare(index)};"]
        if not isinstance(index, ir.Const):
            start.append("P4_OPAQUE(at);")
            # Otherwise clang may work out the address before the check, where the verifier knows
            # no bound for it.
            bound = f"at = p4_within(at, {size});" if size.bit_count() == 1 else "P4_OPAQUE(at);"
            moves = [bound, *moves]
        guarded = [f"if (P4_LIKELY(at < {size})) {{", *indented(moves), "}"]
        return ["{", *indented(start + guarded), "}"]

    def _lookup(self, lookup: ir.Lookup) -> Iterator[str]:
        table = self.layout.tables[lookup.table.name]
        words = ", ".join(map(self.bare, _key_words(lookup)))
        write = self._packed_lookup if table.is_packed else self._record_lookup
        yield from ["{", *indented(write(lookup, table, words)), "}"]

    def _packed_lookup(self, lookup: ir.Lookup, table: TableLayout, key: str) -> list[str]:
        lines = [f"u64 entry = find_{table.name}(s, {key});", self.assign(lookup.hit, "entry & 1")]
        if lookup.reads_default:
            lines.append(f"if (!entry) entry = P4_LINK(s->{table.name}.default_slot);")
        lines.append(self.assign(lookup.action, f"entry >> 1 & {ops.mask(table.action_bits)}"))
        for arguments in lookup.arguments:
            low = 1 + table.action_bits
            for each in arguments:
                lines.append(self.assign(each, f"entry >> {low} & {ops.mask(each.width):#x}"))
                low += each.width
        return lines

    def _record_lookup(self, lookup: ir.Lookup, table: TableLayout, words: str) -> list[str]:
        name = table.name
        lines = [f"const struct {name}_record *record =", f"    find_{name}(s, {words});"]
        lines.append(self.assign(lookup.hit, "record != 0"))
        results = [self.assign(lookup.action, "record->action")]
        for arguments in lookup.arguments:
            results += [self.assign(each, f"record->data[{n}]") for n, each in enumerate(arguments)]
        if lookup.reads_default:
            default = f"record_{name}(s, P4_LINK(s->{name}.default_slot))"
            lines += [f"if (!record) record = {default};", *results]
        else:
            lines += ["if (record) {", *indented(results), "}"]
        return lines

    def bare(self, value: ir.Expr) -> str:
        """As `code`, with no brackets round the whole."""
        code = self.code(value)
        return code[1:-1] if code.startswith("(") else code

    def _wide(self, value: ir.Expr) -> str:
        """As a u64. C would take a small constant or a comparison as an int."""
        return self.code(value) if isinstance(value, ir.Var) else f"(u64){self.code(value)}"

    def code(self, value: ir.Expr) -> str:
        """The C for an expression, which can be an operand as it stands."""
        if isinstance(value, ir.Const):
            return str(value.value) if value.value < 10 else hex(value.value)
        if isinstance(value, ir.Var):
            return self.variable(value)
        name, operands, mask = value.name, value.operands, hex(ops.mask(value.width))
        match name:
            case "+" | "-" | "*":
                return f"(({self._wide(operands[0])} {name} {self.code(operands[1])}) & {mask})"
            case "!":
                return f"(!{self.code(operands[0])})"
            case "?" if _is_minimum(value):
                return "p4_lesser({}, {})".format(*map(self.bare, operands[1:]))
            case "?":
                return "({} ? {} : {})".format(*map(self.code, operands))
            case "<<":
                return "(p4_shift_left({}, {}) & {})".format(*map(self.bare, operands), mask)
            case ">>":
                return "p4_shift_right({}, {})".format(*map(self.bare, operands))
            case "bits":
                shift = f" >> {value.setting}" if value.setting else ""
                return f"({self._wide(operands[0])}{shift} & {mask})"
            case "++":
                return self._concatenation(value)
            case "sum16":
                return f"p4_fold16({' + '.join(map(self._wide, operands))})"
            case "crc" | "crc_reflected":
                arguments = [*map(self.bare, operands), str(operands[1].width), hex(value.setting)]
                if name == "crc":
                    arguments.append(str(value.width))
                return f"p4_{name}({', '.join(arguments)})"
        return f"({f' {name} '.join(map(self.code, operands))})"

    def _concatenation(self, value: ir.Op) -> str:
        """Fields that lie side by side in a header take one load."""
        terms, low = [], value.width
        for first, *more in _runs_of_fields(value.operands):
            width = first.width + sum(each.width for each in more)
            low -= width
            if more and isinstance(first, ir.Var) and first.header:
                start = self.bytes_of(first.header, first.offset, width)
                term = f"p4_get({start}, {first.offset}, {width})"
            elif first == ir.Const(0, width):
                continue
            else:
                term = self._wide(first)
            terms.append(f"{term} << {low}" if low else term)
        return f"({' | '.join(terms)})"


def _is_minimum(choice: ir.Op) -> bool:
    """Whether it is `a < b ? a : b`, for two values that leave a word's top bit clear."""
    test, *arms = choice.operands
    if not isinstance(test, ir.Op) or test.name != "<" or choice.width >= limbs.LIMB:
        return False
    return list(map(shape, test.operands)) == list(map(shape, arms))


def _runs_of_fields(parts: Iterable[ir.Expr]) -> list[list[ir.Expr]]:
    runs: list[list[ir.Expr]] = []
    for part in parts:
        last = runs[-1][-1] if runs else None
        if (
            isinstance(last, ir.Var)
            and isinstance(part, ir.Var)
            and last.header
            and (part.header, part.offset) == (last.header, last.offset + last.width)
        ):
            runs[-1].append(part)
        else:
            runs.append([part])
    return runs


def _key_words(lookup: ir.Lookup) -> list[ir.Expr]:
    """All the keys side by side, cut into words from the least significant."""
    if not lookup.keys:
        return [ops.FALSE]
    given, keys = iter(lookup.keys), list[ir.Expr]()
    for _, width in lookup.table.keys:
        keys += reversed([next(given) for _ in limbs.widths(width)])
    return ops.pieces(ops.concatenate(keys), limbs.LIMB)[::-1]
