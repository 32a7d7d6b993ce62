"""The C that declares a program's state, and looks up its tables."""

from collections.abc import Iterator

from racksched.compiler.back.layout import HASH_MULTIPLIER, MAX_CHAIN, Layout, TableLayout


def declare_state(layout: Layout) -> Iterator[str]:
    for table in layout.tables.values():
        yield f"struct {table.name}_record {{"
        yield "    u32 next, action;"
        for name, words in (("key", table.key_words), ("data", table.data_words)):
            yield from [f"    u64 {name}[{words}];"] * bool(words)
        yield "};\n"
    yield "struct state {\n    u32 lock;"
    for counter in layout.counters.values():
        yield f"    u64 {counter.name}[{counter.info.size}] P4_LINE;"
    for cells in layout.registers.values():
        yield f"    u{8 * cells.limb_bytes} {cells.name}[{cells.info.size}][{cells.limbs}] P4_LINE;"
    for table in layout.tables.values():
        yield "    struct {"
        yield f"        struct {table.name}_record records[{table.records}];"
        yield f"        u32 slots[{1 << table.slot_bits}], default_record;"
        yield from ["        u8 shorter[128];"] * table.info.is_lpm
        yield f"    }} {table.name} P4_LINE;"
    yield "} P4_LINE;\n"
    places = {each.name: each.offset for each in layout.counters.values()}
    places |= {each.name: each.offset for each in layout.registers.values()}
    places |= {f"{each.name}.default_record": each.default_at for each in layout.tables.values()}
    yield "// The control plane writes to these places."
    yield f'_Static_assert(sizeof(struct state) == {layout.size}, "layout");'
    for name, offset in places.items():
        yield f'_Static_assert(__builtin_offsetof(struct state, {name}) == {offset}, "layout");'
    yield ""


def declare_lookup(table: TableLayout) -> str:
    """`find_NAME` gives the record that matches, or 0."""
    name, returns = table.name, f"P4_INLINE const struct {table.name}_record *"
    text = f"""// table {table.info.name}, {table.info.where}
{returns}record_{name}(const struct state *s, u64 number) {{
    const struct {name}_record *record = &s->{name}.records[number % {table.records}];
    P4_OPAQUE(record);
    if (!record) __builtin_unreachable();
    return record;
}}

"""
    if table.is_direct:
        return f"""{text}{returns}find_{name}(const struct state *s, u64 key) {{
    P4_OPAQUE(key);
    u64 number = P4_LINK(s->{name}.slots[key & {(1 << table.slot_bits) - 1:#x}]);
    return P4_LIKELY(number) ? record_{name}(s, number) : 0;
}}
"""
    hashed, *keys = (f"key_{n}" for n in (0, *range(table.key_words)))
    for key in keys[1:]:
        hashed = f"{hashed} * {HASH_MULTIPLIER:#x} ^ {key}".join("()")
    same = " && ".join(f"record->key[{n}] == {key}" for n, key in enumerate(keys))
    exact = f"{'probe' if table.info.is_lpm else 'find'}_{name}"
    text += f"""{returns}{exact}(const struct state *s, u64 {", u64 ".join(keys)}) {{
    u64 slot = {hashed} * {HASH_MULTIPLIER:#x}ULL >> {64 - table.slot_bits};
    u64 number = P4_LINK(s->{name}.slots[slot]);
    const struct {name}_record *record = record_{name}(s, number);
    if (P4_LIKELY(number && {same})) return record;
    P4_ROLLED
    for (int step = 1; number && step < {MAX_CHAIN}; step++) {{
        record = record_{name}(s, number = P4_LINK(record->next));
        if (number && {same}) return record;
    }}
    return 0;
}}
"""
    if not table.info.is_lpm:
        return text
    return f"""{text}
{returns}find_{name}(const struct state *s, u64 key) {{
    const struct {name}_record *record = {exact}(s, key, {table.key_bits});
    if (P4_LIKELY(record != 0)) return record;
    u64 link = 0;
    P4_ROLLED
    for (int step = 0; !record && step <= {table.key_bits}; step++) {{
        link = P4_LINK(s->{name}.shorter[link % 128]);
        if (!link) break;
        record = {exact}(s, key & ~p4_mask({table.key_bits + 1} - link), link - 1);
    }}
    return record;
}}
"""
