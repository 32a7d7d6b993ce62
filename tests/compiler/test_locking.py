"""Which lock each kind of `@atomic` block gets. tests/switches races real cores against them."""

import pytest

from racksched import load_rack
from racksched.codegen.generate import ENTRY_FILE, generate
from racksched.compiler.back.locking import plan_locking
from racksched.compiler.back.python import PythonProgram
from racksched.compiler.lower import lower
from tests.compiler.programs import lowered, needs_cc
from tests.support.host import HostProgram

LOCAL = """register<bit<8>>(256) x; register<bit<8>>(256) y; bit<8> v; bit<8> w;
    action add_x(in bit<8> at) { x.read(v, (bit<32>) at); x.write((bit<32>) at, v + 1); }
    action add_y(in bit<8> at) { y.read(w, (bit<32>) at); y.write((bit<32>) at, w + 1); }"""
X, Y, OTHER_X, OTHER_Y = "add_x(hdr.h.a);", "add_y(hdr.h.a);", "add_x(hdr.h.b);", "add_y(hdr.h.b);"
FLIP = "@atomic { x.read(v, (bit<32>) hdr.h.a); x.write((bit<32>) hdr.h.a, v ^ hdr.h.b); }"
SHARDED = "@atomic @shard(hdr.h.a[1:0])"
CASES = [
    (X, {"x": "NONE", "y": "NONE"}),
    (f"@atomic {{ {X} {Y} }}", {"xy": "PER_CELL"}),
    (f"@atomic {{ {X} {OTHER_Y} }}", {"xy": "ONE_LOCK"}),
    (f"@atomic {{ {X} hdr.h.a = v; {Y} }}", {"xy": "ONE_LOCK"}),
    (f"@atomic {{ {X} if (v > 1) {{ return; }} {Y} }} hdr.h.b = 9;", {"xy": "PER_CELL"}),
    (f"{FLIP} x.read(hdr.h.b, 1);", {"x": "PER_CPU", "y": "NONE"}),
    (f"{FLIP} hdr.h.b = v;", {"x": "PER_CELL", "y": "NONE"}),
    (f"{FLIP} x.write(1, 1);", {"x": "PER_CELL", "y": "NONE"}),
    (f"{SHARDED} {{ {X} @atomic {{ {Y} }} }}", {"x": "PER_SHARD", "y": "PER_CELL"}),
    (f"{SHARDED} {{ {X} {OTHER_X} }} x.write(1, 1);", {"x": "ONE_LOCK", "y": "NONE"}),
    (f"{SHARDED} {{ {X} @atomic {{ {OTHER_X} }} }}", {"x": "ONE_LOCK", "y": "NONE"}),
    (
        f"@in_order {{ @atomic {{ {X} }} @atomic {{ {OTHER_Y} }} }}",
        {"x": "PER_CELL", "y": "PER_STRIPE"},
    ),
    (f"@in_order {{ @atomic {{ {X} }} @atomic {{ {OTHER_X} }} }}", {"x": "ONE_LOCK", "y": "NONE"}),
    (
        f"@in_order {{ @atomic {{ {X} }} @atomic {{ {OTHER_Y} }} }}"
        f"@in_order {{ @atomic {{ {Y} }} @atomic {{ {OTHER_X} }} }}",
        {"xy": "ONE_LOCK"},
    ),
]


def protections(program, name=lambda register: register.name[-1]):
    groups = plan_locking(program).groups
    return {"".join(map(name, each.registers)): each.protection.name for each in groups}


@pytest.mark.parametrize(("body", "expected"), CASES)
def test_registers_get_the_finest_lock_that_is_safe(body, expected):
    assert protections(lowered(body, LOCAL)) == expected


@pytest.mark.parametrize(
    ("body", "local", "top"),
    [
        (f"@atomic if (hdr.h.b == 2) {{ {X} }}", LOCAL, ""),
        (f"@atomic {X}", LOCAL, ""),
        (X, LOCAL.replace("action add_x", "@atomic action add_x"), ""),
        (
            "c.apply(hdr.h.a);",
            "Add() c;",
            "@atomic control Add(in bit<8> at) { register<bit<8>>(256) x; apply {"
            " bit<8> v; x.read(v, (bit<32>) at); x.write((bit<32>) at, v + 1); } }",
        ),
    ],
    ids=["if", "call", "action", "control"],
)
def test_atomic_covers_whatever_it_stands_before(body, local, top):
    assert protections(lowered(body, local, top))["x"] == "PER_CELL"


@needs_cc
@pytest.mark.parametrize("body", [body for body, _ in CASES])
def test_the_locked_c_does_the_same_and_never_takes_a_lock_that_it_holds(body):
    program = lowered(body, LOCAL)
    python, c = PythonProgram(program), HostProgram(program)
    for frame in [bytes([a, b]) for a in range(3) for b in range(3)]:
        assert c.process(frame, 1) == python.process(frame, 1)
    for name, register in python.state.registers.items():
        assert list(c.state.registers[name].columns[""]) == register.columns[""]


@pytest.mark.parametrize(
    ("keys", "register", "expected"),
    [
        ({"policy": "least-outstanding"}, "stage_1.keys", "PER_CELL"),
        ({"policy": "idle-first", "hand_backs": 1}, "stage_3.keys", "PER_STRIPE"),
        ({}, "stage_1.taken", "PER_CPU"),
        ({"services": [{"name": "dns", "speaks": "dns"}]}, "slots", "PER_SHARD"),
    ],
)
def test_no_one_lock_covers_a_generated_req_table(keys, register, expected):
    program = lower(generate(load_rack(servers=2, **keys)).files, ENTRY_FILE)
    found = protections(program, lambda each: each.name)
    assert [found[names] for names in found if register in names] == [expected]
