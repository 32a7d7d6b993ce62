"""The C that declares a program's state as `layout` places it, and that looks up its tables."""

from collections.abc import Iterator

from racksched.compiler.back.layout import (
    MAX_CHAIN,
    PREFIX_LINKS,
    ArrayLayout,
    GroupLayout,
    Layout,
    TableLayout,
)
from racksched.compiler.back.locking import Protection

_MOST_ARGUMENTS = 5  # of a BPF function


def cell(layout: Layout, register: str, index: str, cpu: str = "cpu") -> str:
    """The C for a register's cell, which is an array of its limbs."""
    group, name = layout.group_of[register], layout.registers[register].name
    match group.group.protection:
        case Protection.PER_CELL:
            return f"s->{group.name}[{index}].{name}"
        case Protection.PER_CPU:
            return f"s->{group.name}[{cpu}].{name}[{index}]"
    return f"s->{group.name}.{name}[{index}]"


def lock(group: GroupLayout, index: str) -> str:
    """The C for the address of one of a group's locks."""
    match group.group.protection:
        case Protection.PER_CELL:
            return f"&s->{group.name}[p4_within({index}, {group.locks})].lock"
        case Protection.PER_STRIPE | Protection.PER_SHARD:
            return f"&s->{group.name}.locks[p4_within({index}, {group.locks})].lock"
    return f"&s->{group.name}.lock"


def declare_state(layout: Layout) -> Iterator[str]:
    """The lines that declare `struct state`, and check that C lays it out as Python did."""
    yield f"#define P4_CPUS {layout.cpu_room} // that there is room for\n"
    for table in layout.tables.values():
        if table.is_packed:
            continue
        yield f"struct {table.name}_record {{"
        yield "    u32 next, action;"
        for name, words in (("key", table.key_words), ("data", table.data_words)):
            if words:
                yield f"    u64 {name}[{words}];"
        if spare := table.record_size // 8 - 1 - table.key_words - table.data_words:
            yield f"    u64 unused[{spare}];"
        yield "};\n"
    yield "struct state {\n    u32 cpus_in_use;"
    for group in layout.groups.values():
        yield from (f"    {line}" for line in _declare_group(group))
    for table in layout.tables.values():
        yield "    struct {"
        if not table.is_packed:
            yield f"        struct {table.name}_record records[{table.records}];"
        yield f"        u{8 * table.slot_bytes} slots[{1 << table.slot_bits}], default_slot;"
        if table.info.is_lpm:
            yield f"        u8 shorter[{PREFIX_LINKS}];"
        yield f"    }} P4_LINE {table.name};"
    yield "    struct {\n        u64 seed;"
    yield from (f"        u64 {each.name}[{each.size}];" for each in layout.counters.values())
    yield "    } P4_LINE cpus[P4_CPUS];\n};\n"
    yield from _check_places(layout)
    for group in layout.groups.values():
        if group.group.protection is Protection.PER_CPU:
            yield _declare_reader(layout, group)


def _declare_group(layout: GroupLayout) -> Iterator[str]:
    def member(array: ArrayLayout, cells: str) -> str:
        return f"    u{8 * array.limb_bytes} {array.name}{cells}[{array.limbs}];"

    protection = layout.group.protection
    yield "struct {"
    if protection is Protection.PER_CELL:
        yield from (member(each, "") for each in layout.registers)
        yield "    u32 lock;"
        yield f"}} P4_ALIGNED({layout.registers[0].stride}) {layout.name}[{layout.locks}] P4_LINE;"
        return
    if layout.group.locks_apart:
        yield f"    struct {{ u32 lock; }} P4_LINE locks[{layout.locks}];"
    elif protection is Protection.ONE_LOCK:
        yield "    u32 lock, unused;"
    yield from (member(each, f"[{each.size}]") for each in layout.registers)
    yield f"}} P4_LINE {layout.name}{'[P4_CPUS]' if protection is Protection.PER_CPU else ''};"


def _check_places(layout: Layout) -> Iterator[str]:
    places = {
        cell(layout, name, "0", cpu="0").removeprefix("s->"): each.offset
        for name, each in layout.registers.items()
    }
    places |= {f"{each.name}.default_slot": each.default_at for each in layout.tables.values()}
    places |= {f"cpus[0].{each.name}": each.offset for each in layout.counters.values()}
    yield "// The control plane writes to these places."
    yield f'_Static_assert(sizeof(struct state) == {layout.size}, "layout");'
    for name, offset in places.items():
        yield f'_Static_assert(__builtin_offsetof(struct state, {name}) == {offset}, "layout");'
    yield ""


def _declare_reader(layout: Layout, group: GroupLayout) -> str:
    (array,) = group.registers
    return f"""// Each CPU toggles bits in its own copy, so a cell is the XOR of all the copies.
P4_GLOBAL u64 read_{array.name}(const struct state *s, u64 at) {{
    u64 value = 0;
    P4_OPAQUE(at);
    if (!s || at >= {array.size}) return 0;
    P4_ROLLED
    for (u64 cpu = 0; cpu < P4_CPUS && cpu < s->cpus_in_use; cpu++)
        value ^= {cell(layout, group.group.name, "at")}[0];
    return value;
}}
"""


def declare_lookup(table: TableLayout) -> str:
    """Declares `find_NAME`, which gives the record or packed entry for a key's words, or 0."""
    name = table.name
    text = f"// table {table.info.name}, {table.info.where}\n"
    if table.is_packed:
        return f"""{text}P4_INLINE u64 find_{name}(const struct state *s, u64 key) {{
    return P4_LINK(s->{name}.slots[p4_within(key, {1 << table.slot_bits})]);
}}
"""
    offsets = (table.records - 1) * table.record_size
    text += f"""{_finder(table, "record", ["link"])} {{
    const struct {name}_record *record =
        (const void *)((const u8 *)s->{name}.records + (link & {offsets:#x}));
    P4_OPAQUE(record);
    if (!record) __builtin_unreachable();
    return record;
}}

"""
    if table.is_direct:
        return text + _find_directly(table)
    if table.info.is_lpm:
        return text + _find_by_hash(table, "probe") + _find_longest_prefix(table)
    return text + _find_by_hash(table, "find")


def _finder(table: TableLayout, verb: str, words: list[str]) -> str:
    parameters = ", ".join(["const struct state *s", *(f"u64 {word}" for word in words)])
    return f"P4_INLINE const struct {table.name}_record *{verb}_{table.name}({parameters})"


def _find_directly(table: TableLayout) -> str:
    name = table.name
    return f"""{_finder(table, "find", ["key"])} {{
    u64 link = P4_LINK(s->{name}.slots[p4_within(key, {1 << table.slot_bits})]);
    return P4_LIKELY(link) ? record_{name}(s, link) : 0;
}}
"""


def _find_by_hash(table: TableLayout, verb: str) -> str:
    """Nearly every key is first in its chain, so the rest of the search is kept out of line."""
    name, keys = table.name, [f"key_{n}" for n in range(table.key_words)]
    products = (f"{key} * {by:#x}ULL" for key, by in zip(keys, table.multipliers, strict=True))
    same = " && ".join(f"record->key[{n}] == {key}" for n, key in enumerate(keys))
    fits_a_call = len(keys) <= _MOST_ARGUMENTS - 2
    parameters = ", ".join(f"u64 {key}" for key in keys)
    return f"""{"P4_GLOBAL" if fits_a_call else "P4_INLINE"} u32 search_{name}(
    const struct state *s, u32 link, {parameters}) {{
    P4_ROLLED
    for (int step = 1; s && link && step < {MAX_CHAIN}; step++) {{
        const struct {name}_record *record = record_{name}(s, link);
        if ({same}) return link;
        link = P4_LINK(record->next);
    }}
    return 0;
}}

{_finder(table, verb, keys)} {{
    u64 slot = ({" + ".join(products)}) >> {64 - table.slot_bits};
    u64 link = P4_LINK(s->{name}.slots[slot]);
    if (!P4_LIKELY(link)) return 0;
    const struct {name}_record *record = record_{name}(s, link);
    if (P4_LIKELY({same})) return record;
    link = P4_LINK(record->next);
    if (link) link = search_{name}(s, link, {", ".join(keys)});
    return link ? record_{name}(s, link) : 0;
}}
"""


def _find_longest_prefix(table: TableLayout) -> str:
    """Most keys match a whole address, so the shorter prefixes are tried out of line."""
    name, bits = table.name, table.key_bits
    return f"""
P4_GLOBAL u32 search_prefixes_{name}(const struct state *s, u64 key) {{
    u64 next = 0; // a prefix length plus 1
    P4_ROLLED
    for (int step = 0; s && step <= {bits}; step++) {{
        next = P4_LINK(s->{name}.shorter[next % {PREFIX_LINKS}]);
        if (!next) break;
        u64 prefix = key & ~p4_mask({bits + 1} - next);
        const struct {name}_record *record = probe_{name}(s, prefix, next - 1);
        if (record) return (const u8 *)record - (const u8 *)s->{name}.records;
    }}
    return 0;
}}

{_finder(table, "find", ["key"])} {{
    const struct {name}_record *record = probe_{name}(s, key, {bits});
    if (P4_LIKELY(record)) return record;
    u32 link = search_prefixes_{name}(s, key);
    return link ? record_{name}(s, link) : 0;
}}
"""
