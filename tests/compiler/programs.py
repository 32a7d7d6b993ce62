"""Wraps a few lines of P4 in a whole v1model program."""

import pytest

from racksched.base.cbuild import find_c_compiler
from racksched.compiler.back.python import PythonProgram
from racksched.compiler.lower import lower
from tests.support.host import HostProgram

needs_cc = pytest.mark.skipif(not find_c_compiler(), reason="no C compiler on PATH")
BACK_ENDS = [PythonProgram, pytest.param(HostProgram, marks=needs_cc)]
LINE_OF = {"top": 3, "parse": 7, "local": 9, "body": 10}
_PROGRAM = """#include <v1model.p4>
header h_t {{ {fields} }}
{top}
struct headers {{ h_t h; h_t spare; }}
struct nothing {{ }}
parser P(packet_in p, out headers hdr, inout nothing m, inout standard_metadata_t s) {{
    state start {{ p.extract(hdr.h); {parse} }} }}
control I(inout headers hdr, inout nothing m, inout standard_metadata_t s) {{
{local}
apply {{ {body} }} }}
control E(inout headers hdr, inout nothing m, inout standard_metadata_t s) {{
    apply {{ {egress} }} }}
control C(inout headers hdr, inout nothing m) {{ apply {{ }} }}
control D(packet_out p, in headers hdr) {{ apply {{ p.emit(hdr); }} }}
V1Switch(P(), C(), I(), E(), C(), D()) main;
"""


def text(
    body="", local="", top="", fields="bit<8> a; bit<8> b;", parse="transition accept;", egress=""
):
    return _PROGRAM.format(
        body=body, local=local, top=top, fields=fields, parse=parse, egress=egress
    )


def lowered(*parts, **named):
    return lower({"main.p4": text(*parts, **named)}, "main.p4")
