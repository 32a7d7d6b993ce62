import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from racksched import load_rack
from racksched.codegen.generate import ENTRY_FILE, generate
from racksched.compiler.back.c import to_c
from racksched.compiler.back.python import PythonProgram
from racksched.compiler.lower import lower
from racksched.compiler.source import P4Error
from racksched.switches.pipeline import Pipeline
from tests.compiler.programs import BACK_ENDS, LINE_OF, lowered

BUMP = "bit<8> bump(inout bit<8> v) { v = v + 1; return v; }"
PICK = """action one() { hdr.h.b = 7; } action put(bit<8> v) { hdr.h.b = v; }
table t { key = { hdr.h.a: %s; } actions = { one; put; } default_action = put(9); %s }"""
# Each starts from a = 1 and b = 2: what it leaves, the apply block, and what is declared before.
MEANINGS = {
    "an argument is copied in": (
        "0501",
        "f(hdr.h.a);",
        "action f(inout bit<8> v) { v = 5; hdr.h.b = hdr.h.a; }",
    ),
    "an argument is copied out last": (
        "0502",
        "f(hdr.h.a);",
        "action f(inout bit<8> v) { v = 5; hdr.h.a = 9; }",
    ),
    "so is a header": (
        "0901",
        "f(hdr.h);",
        "action f(in h_t old) { hdr.h.a = 9; hdr.h.b = old.a; }",
    ),
    "an out header starts invalid": ("", "f(hdr.h);", "action f(out h_t fresh) { }"),
    "a control's arguments that overlap are copied": (
        "0901",
        "c.apply(hdr.h, hdr.h.a);",
        "Both() c;",
        "control Both(inout h_t h, in bit<8> v) { apply { h.a = 9; h.b = v; } }",
    ),
    "a slice is copied out": ("f102", "f(hdr.h.a[7:4]);", "action f(out bit<4> v) { v = 15; }"),
    "operands go from left to right": ("0203", "hdr.h.b = hdr.h.a + bump(hdr.h.a);", "", BUMP),
    "and may be skipped": ("0102", "if (hdr.h.a == 0 && bump(hdr.h.b) == 3) { exit; }", "", BUMP),
    "only one arm runs": (
        "0303",
        "hdr.h.a = hdr.h.a == 1 ? bump(hdr.h.b) : bump(hdr.h.a);",
        "",
        BUMP,
    ),
    "a list is read before it is written": ("0201", "hdr.h = { hdr.h.b, hdr.h.a };"),
    "return ends one action": (
        "0304",
        "f(); hdr.h.b = 4;",
        "action f() { hdr.h.a = 3; if (hdr.h.b == 2) { return; } hdr.h.a = 8; }",
    ),
    "exit ends every caller, after copying out": (
        "0502",
        "g(); hdr.h.b = 8;",
        "action f(inout bit<8> v) { v = 5; exit; } action g() { f(hdr.h.a); hdr.h.b = 7; }",
    ),
    "switch falls through empty cases": (
        "0106",
        "switch (hdr.h.a) { 0: { hdr.h.b = 5; } 1: 2: { hdr.h.b = 6; } default: { exit; } }",
    ),
    "enums": (
        "0105",
        "N e = N.y; if (e != N.x && (Wire) hdr.h.b == Wire.two) { hdr.h.b = Wire.five; }",
        "",
        "enum N { x, y } enum bit<8> Wire { two = 2, five = 5 }",
    ),
    "signed numbers": (
        "01ff",
        "int<8> d = (int<8>) hdr.h.a - 2; if (d < 0) { hdr.h.b = (bit<8>) (d >> 3); }",
    ),
    "a sign is extended": ("ff02", "hdr.h.a = ((int<16>) -(int<8>) hdr.h.b)[15:8];"),
    "signed saturation": ("7f80", "hdr.h = {(bit<8>) (8s100 |+| 100), (bit<8>) (-8s100 |-| 100)};"),
    "constants fold": ("0c03", "hdr.h.a = (1 << 3) + 8 / 2; hdr.h.b = hdr.h.b == 2 ? 3 : 4;"),
    "casts of bool": ("0101", "hdr.h.b = (bit<8>) (bit<1>) (bool) hdr.h.a[0:0];"),
    "a header's copy is valid": ("03020102", "hdr.spare = hdr.h; hdr.h.a = 3;"),
    "a miss takes the default": (
        "0009",
        "if (!t.apply().hit) { hdr.h.a = 0; }",
        PICK % ("exact", ""),
    ),
    "a constant table hits": (
        "0007",
        "if (t.apply().hit) { hdr.h.a = 0; }",
        PICK % ("range", "const entries = { 5..9: put(1); 0..3: one(); }"),
    ),
    "the longest prefix wins": (
        "0407",
        "switch (t.apply().action_run) { one: { hdr.h.a = 4; } }",
        PICK % ("lpm", "const entries = { 0 &&& 0xf0: put(1); 0 &&& 0xfc: one(); }"),
    ),
    "macros": ("0104", "hdr.h.b[LOW] = 4;", "", "#define LOW 3 /* to */ : 0 // bits"),
    "powers of two divide": ("0001", "hdr.h.a = hdr.h.b % 2; hdr.h.b = hdr.h.b / 2;"),
    "and do so in place": ("0001", "hdr.h.a /= 2; hdr.h.b += 1; hdr.h.b %= 2;"),
    "the target's macros are defined": (
        "0107",
        "hdr.h.b = N;",
        "",
        "#ifdef __TARGET_BMV2__\n#define N 7\n#else\n#define N 8\n#endif",
    ),
    "a backslash continues a comment": ("0102", "// so \\\nhdr.h.a = 9;\n"),
    "a chain of conditions": ("0104", "hdr.h.b = hdr.h.a == 0 ? 8w3 : hdr.h.a == 1 ? 8w4 : 8w5;"),
    "a variable hides a type": (
        "0802",
        "bit<8> counter = 3; if (hdr.h.a < counter) { hdr.h.a = (counter + 1) * 2; }",
    ),
    "a parameter does so only in its action": (
        "0402",
        "f(3); c.count(0);",
        "action f(bit<8> counter) { hdr.h.a = (counter) + 1; } counter(1, CounterType.packets) c;",
    ),
    "an index past the end may stand where it cannot run": (
        "0102",
        "if (2 > 4) { r.write(4, 1); } f(7); g(8);",
        "register<bit<8>>(4) r; action f(bit<32> i) { if (i < 4) { r.write(i, 1); } }"
        "action g(bit<32> i) { if (i >= 4) { return; } r.write(i, 1); }",
    ),
    "a hash's maximum may vary": (
        "0602",
        "hash(hdr.h.a, HashAlgorithm.identity, 8w5, {8w7}, hdr.h.b);",
    ),
    "a call under isValid has its effects in turn": (
        "3201",
        "hdr.h.b = hdr.h.a + (make(hdr.h.a).isValid() ? 8w0 : 8w9);",
        "",
        "h_t make(inout bit<8> v) { v = 50; return {1, 2}; }",
    ),
}


@pytest.mark.parametrize("back_end", BACK_ENDS)
@pytest.mark.parametrize("meaning", MEANINGS)
def test_a_program_means_what_the_specification_says(back_end, meaning):
    result, *parts = MEANINGS[meaning]
    assert back_end(lowered(*parts)).process(b"\1\2!", 1) == (0, bytes.fromhex(result) + b"!")


@pytest.mark.parametrize(
    ("statement", "result"),
    [
        ("hdr.h.a = hdr.h.a + 100;", "2c5a"),
        ("hdr.h.a = hdr.h.a |+| 100;", "ff5a"),
        ("hdr.h.b = hdr.h.b |-| hdr.h.c;", "c80a"),
        ("hdr.h.b = hdr.h.b - hdr.h.c;", "c8ba"),
        ("hdr.h.a = hdr.h.c ++ ~hdr.h.b;", "aa5a"),
        ("hdr.h.a[5:2] = hdr.h.b;", "d45a"),
        ("hdr.h.a = hdr.h.a << 1 >> 2;", "245a"),
        ("hdr.h.a >>= hdr.h.b;", "065a"),
        ("hdr.h.c = (bit<4>) hdr.h.a;", "c858"),
        ("if (hdr.h.a & 8 == 8) { hdr.h.a = 1; }", "015a"),
        ("hdr.h.setInvalid();", ""),
    ],
)
def test_operators_follow_the_p4_specification(statement, result):
    program = PythonProgram(lowered(statement, fields="bit<8> a; bit<4> b; bit<4> c;"))
    assert program.process(b"\xc8\x5a!", 1) == (0, bytes.fromhex(result) + b"!")


@pytest.mark.parametrize("back_end", BACK_ENDS)
def test_a_short_frame_goes_on_with_a_parser_error(back_end):
    body = "if (s.parser_error == error.PacketTooShort) { hdr.h.a = 9; }"
    program = back_end(lowered(body, parse="p.extract(hdr.spare); transition accept;"))
    assert [program.process(frame, 1)[1] for frame in (b"\1\2\3", b"\1\2\3\4")] == [
        b"\x09\2\3",
        b"\1\2\3\4",
    ]


@pytest.mark.parametrize(
    ("part", "text"),
    [
        ("local", "action f(in h_t old) { old.a = 9; }"),
        ("local", "action f(bit<8> given) { given = 9; }"),
        ("local", "action f() { f(); }"),
        ("local", "table t { key = { hdr.h.a: ternary; } actions = { NoAction; } }"),
        ("local", '@name("x") register<bit<8>>(1) c; @name("x") register<bit<8>>(1) d;'),
        (
            "local",
            "action f(out bit<8> v) { } table t { actions = { f(hdr.h.a); }"
            " default_action = f(hdr.h.b); }",
        ),
        ("parse", "h_t[2] st; if (hdr.h.a == 9) { hdr.h.a = st.last.a; } transition accept;"),
        ("parse", "h_t[2] st; h_t[2] other; st = other; transition accept;"),
        ("top", "bit<8> f(in bool c) { if (c) { return 1; } }"),
        ("top", "void f() { exit; }"),
        ("top", "@atomic parser Q(packet_in p) { state start { transition accept; } }"),
        ("top", "#define TWICE(x) x + x"),
        ("top", "header_union u { h_t h; }"),
        *(
            ("body", statement)
            for statement in (
                "if (true < false) { }",
                "hdr.h.a = hdr.h.a << (0 - 1);",
                "hdr.h.a = hdr.h.a << (int<8>) hdr.h.b;",
                "hdr.h.a = hdr.h.a / 3;",
                "hdr.h.a = 1 / 0;",
                "hdr.h.a = hdr.h.b[3:0];",
                "hdr.h.a = 256;",
                "hdr.h.a = true;",
                "hdr.h.a[8:1] = 0;",
                "hdr.h.a + 0 = 1;",
                "(bit<8>) hdr.h.a = 1;",
                "hdr.h.a = (bit<8>) (int<4>) hdr.h.b;",
                "if (hdr.h.a) { }",
                "if (false) { hdr.h.c = 1; }",
                "const bit<8> c = 1; c = 2;",
                "switch (hdr.h.a) { 1: { } 1: { } }",
                "switch (true) { true: { } }",
                "int<8> x = 200;",
                "int<8> x; random(x, -1, 1);",
                "hdr.h.a[0 +: 4] = 0;",
                "clone(1, 2);",
                "s.enq_qdepth = 1;",
            )
        ),
    ],
)
def test_what_is_wrong_or_outside_the_subset_is_refused_with_file_and_line(part, text):
    with pytest.raises(P4Error, match=rf"^main\.p4:{LINE_OF[part]}: "):
        lowered(**{part: text})


@pytest.mark.parametrize(
    ("egress", "ports"),
    [("", [1, 2, 3]), ("if (s.egress_port == s.ingress_port) { mark_to_drop(s); }", [1, 3])],
)
def test_a_group_gets_a_copy_for_each_port_unless_egress_drops_the_senders(egress, ports):
    program = PythonProgram(lowered("s.mcast_grp = 4;", egress=f"{egress} hdr.h.a = hdr.h.a + 1;"))
    program.state.groups[4] = [1, 2, 3]
    assert program.outputs(b"\1\2", 2) == [(port, b"\2\2") for port in ports]


@pytest.mark.parametrize(("inner", "warnings"), [("{}", 1), ("({})", 0)])
def test_a_chain_of_conditions_that_p4c_groups_otherwise_gets_a_warning(inner, warnings, caplog):
    lowered("bool x = hdr.h.a == 1 ? false : " + inner.format("hdr.h.a == 2 ? false : true") + ";")
    assert caplog.text.count(f"main.p4:{LINE_OF['body']}: p4c reads") == warnings


def test_an_egress_that_tells_copies_apart_is_refused():
    with pytest.raises(P4Error, match=r"^main\.p4:11: .*each copy"):
        lowered("s.mcast_grp = 4;", egress="hdr.h.a = s.egress_port[7:0];")


def test_a_line_directive_names_the_file_that_the_text_came_from():
    with pytest.raises(P4Error, match=r"^mine\.j2:7: "):
        lowered(top='#line 6 "mine.j2"\n\nconst bit<8> c = 300;')


def test_calls_that_double_at_each_step_are_refused_rather_than_inlined():
    doubling = "".join(f"action f{n + 1}() {{ f{n}(); f{n}(); }}" for n in range(40))
    with pytest.raises(P4Error, match="this large"):
        lowered(local="action f0() { hdr.h.a = hdr.h.a + hdr.h.b + 1 + 2 + 3; }" + doubling)


def test_what_c_cannot_hold_is_refused_too():
    program = lowered("hdr.h.a = hdr.h.a * hdr.h.a;", fields="bit<128> a;")
    with pytest.raises(P4Error, match=r"^main\.p4:\d+: .*more than 64 bits"):
        to_c(program)


def test_the_c_has_a_function_for_each_action_with_its_file_and_line():
    text = to_c(lowered("mark();", "action mark() { hdr.h.a = 1; }"))["program.h"]
    assert "// action I.mark, main.p4:9\nP4_INLINE void action_I_mark(" in text


def test_a_program_needs_an_architecture():
    with pytest.raises(P4Error, match=r"^main\.p4:1: .*psa\.p4"):
        lower({"main.p4": "#include <psa.p4>"}, "main.p4")


PROGRAMS = [
    generate(load_rack(servers=2, req_table={"slots": 8}), t).files for t in ("v1model", "tofino")
]


@settings(max_examples=25)
@given(st.sampled_from(PROGRAMS), st.randoms(use_true_random=False))
def test_a_damaged_program_runs_or_gets_a_clear_error(files, rng):
    name = rng.choice(sorted(files))
    tokens = re.findall(r"\w+|\s+|.", re.sub("//.*", "", files[name]))
    solid = [index for index, token in enumerate(tokens) if token.strip()]
    tokens[rng.choice(solid)] = rng.choice(["", "(" * 999, "\0", tokens[rng.choice(solid)]])
    try:
        pipeline = Pipeline({**files, name: "".join(tokens)}, ENTRY_FILE)
    except P4Error as error:
        assert re.match(r"\w+\.p4:\d+: ", str(error))
    else:
        assert pipeline.process(bytes(80), 1) is None or name != ENTRY_FILE


@pytest.mark.parametrize("back_end", BACK_ENDS)
def test_a_resubmitted_packet_loses_its_port_as_on_bmv2(back_end):
    body = """
        if (s.instance_type == 0) { resubmit_preserving_field_list(1); }
        hdr.h.a = s.ingress_port[7:0]; s.egress_spec = 1;
    """
    assert back_end(lowered(body)).process(b"\7\2", 5) == (1, b"\0\2")
