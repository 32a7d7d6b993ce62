import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from racksched import load_rack
from racksched.codegen.generate import ENTRY_FILE, generate
from racksched.compiler.source import P4Error
from racksched.switches.pipeline import Pipeline

PROGRAM = """#include <v1model.p4>
header h { bit<8> a; bit<4> b; bit<4> c; }
struct headers { h h; }
struct nothing { }
parser P(packet_in p, out headers hdr, inout nothing m, inout standard_metadata_t s) {
    state start { p.extract(hdr.h); transition accept; }
}
control I(inout headers hdr, inout nothing m, inout standard_metadata_t s) { apply {
%s
} }
control E(inout headers hdr, inout nothing m, inout standard_metadata_t s) { apply { } }
control C(inout headers hdr, inout nothing m) { apply { } }
control D(packet_out p, in headers hdr) { apply { p.emit(hdr); } }
V1Switch(P(), C(), I(), E(), C(), D()) main;
"""


def compiled(statement):
    return Pipeline({"main.p4": PROGRAM % statement}, "main.p4")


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
        ("hdr.h.c = (bit<4>) hdr.h.a;", "c858"),
        ("if (hdr.h.a & 8 == 8) { hdr.h.a = 1; }", "015a"),
        ("hdr.h.setInvalid();", ""),
    ],
)
def test_operators_follow_the_p4_specification(statement, result):
    assert compiled(statement).process(b"\xc8\x5a!", 1) == (0, bytes.fromhex(result) + b"!")


@pytest.mark.parametrize(
    "statement",
    ["hdr.h.a = hdr.h.a / 2;", "hdr.h.a = hdr.h.b;", "hdr.h.b = 16;", "clone(1, 2);",
     "s.mcast_grp = 1;",],
)  # fmt: skip
def test_what_is_outside_the_subset_is_refused_with_file_and_line(statement):
    with pytest.raises(P4Error, match=r"^main\.p4:9: "):
        compiled(statement)


PROGRAMS = [
    generate(load_rack(servers=2, req_table={"slots": 8}), t).files for t in ("v1model", "tofino")
]


@settings(max_examples=150)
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
