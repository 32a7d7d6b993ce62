"""Holds the Python and C back ends to each other, on programs and tables drawn at random."""

import random

import pytest

from racksched.compiler.back.python import PythonProgram
from racksched.compiler.shortcuts.kinds import find_shortcuts
from tests.compiler.programs import lowered, needs_cc
from tests.support.host import HostProgram
from tests.support.tools import in_full

pytestmark = needs_cc
WIDTHS = {"a": 1, "b": 7, "c": 8, "d": 13, "e": 64, "f": 3, "g": 32, "i": 61, "j": 130, "k": 65}
FIELDS = " ".join(f"bit<{width}> {name};" for name, width in WIDTHS.items())
SIZE = sum(WIDTHS.values()) // 8


class Writer:
    def __init__(self, rng):
        self.rng = rng
        self.variables = {f"hdr.h.{name}": width for name, width in WIDTHS.items()}

    def value(self, width, depth=3):
        rng = self.rng
        name, own = rng.choice(list(self.variables.items()))
        if depth == 0:
            edge = rng.choice([0, 1, 2**width - 1, rng.getrandbits(width)])
            return f"{width}w{edge}" if rng.random() < 0.2 else f"((bit<{width}>) {name})"

        def inner(bits=width):
            return self.value(bits, depth - 1)

        def signed(bits=width):
            return f"(int<{bits}>) {inner(bits)}"

        def places():
            return rng.choice([rng.randrange(width + 2), inner(rng.choice([3, 8, 70]))])

        low, cut = rng.randrange(70), rng.randrange(width)
        symbols = ["+", "-", "&", "|", "^", "|+|", "|-|", *"*" * (width <= 64)]
        forms = [
            lambda: f"{inner()} {rng.choice(symbols)} {inner()}",
            lambda: f"(bit<{width}>) ({signed()} {rng.choice(symbols)} {signed()})",
            lambda: f"{inner()} {rng.choice(['<<', '>>'])} {places()}",
            lambda: f"(bit<{width}>) ({signed()} >> {places()})",
            lambda: f"(bit<{width}>) (int<{width}>) {signed(own)}",
            lambda: rng.choice("~-") + inner(),
            lambda: f"{inner(width + low)}[{width + low - 1}:{low}]",
            lambda: f"{inner(cut)} ++ {inner(width - cut)}" if cut else inner(),
            lambda: f"{self.condition(depth - 1)} ? {inner()} : {inner()}",
            lambda: f"{inner()} + (bit<{width}>) turn(hdr.h.c)",
        ]
        return f"({rng.choice(forms)()})"

    def index(self):
        """Never a constant, since one past the register's end is refused."""
        return f"(bit<32>) (hdr.h.c[2:0] ^ {self.value(3, 1)})"

    def condition(self, depth=2):
        rng, width = self.rng, self.rng.choice(list(WIDTHS.values()))
        if depth and rng.random() < 0.3:
            joint = rng.choice(["&&", "||", "=="])
            return f"(!{self.condition(depth - 1)} {joint} {self.condition(depth - 1)})"
        cast = rng.choice(["", f"(int<{width}>) "])
        one, other = (cast + self.value(width, depth) for _ in range(2))
        return f"({one} {rng.choice(['==', '!=', '<', '<=', '>', '>='])} {other})"

    def statement(self, depth=2):
        rng = self.rng
        name, width = rng.choice(list(self.variables.items()))
        low, algorithm = rng.randrange(width), rng.choice(["crc16", "crc32", "csum16"])
        forms = [
            *[lambda: f"{name} = {self.value(width)};"] * 4,
            lambda: f"{name}[{width - 1}:{low}] = {self.value(width - low)};",
            lambda: f"cells.write({self.index()}, {self.value(130, 1)});",
            lambda: f"cells.read(hdr.h.j, {self.index()});",
            lambda: f"hash({name}, HashAlgorithm.{algorithm}, 8w3, {{{self.value(72, 1)}}}, 999);",
            lambda: rng.choice(["hdr.spare = hdr.h;", "hdr.spare.setValid();", "t.apply();"]),
        ]
        if depth:
            ending = rng.choice(["", "", "", "return;", "exit;"])
            block = lambda: " ".join(self.statement(depth - 1) for _ in range(2))  # noqa: E731
            forms += [
                lambda: f"if {self.condition()} {{ {block()} {ending} }} else {{ {block()} }}"
            ]
        return rng.choice(forms)()


def wrapped(statements):
    local = """register<bit<130>>(6) cells;
        action mix(bit<65> v) { hdr.h.k = hdr.h.k ^ v; }
        table t { key = { hdr.h.f: ternary; } actions = { mix; } default_action = mix(5);
                  const entries = { 1 &&& 5: mix(0x1ffffffffffffffff); 6: mix(1); } }"""
    top = "bit<8> turn(inout bit<8> v) { v = v * 5 + 1; if (v > 99) { return 3; } return v; }"
    return lowered(" ".join(statements), local, top, FIELDS)


@pytest.mark.parametrize("seed", [*range(3), *in_full(*range(3, 150))])
def test_a_random_program_gives_the_same_bytes_and_registers(seed):
    assert_alike(random_program(rng := random.Random(seed)), rng)


def random_program(rng):
    writer = Writer(rng)
    return wrapped([writer.statement() for _ in range(10)])


def assert_alike(program, rng):
    python, outputs = PythonProgram(program), set()
    others = HostProgram(program), PythonProgram(program, shortcuts=True)
    for _ in range(200):
        frame = bytes(
            rng.choice([0, 255, rng.randrange(256)]) for _ in range(SIZE + rng.randrange(-1, 9))
        )
        outputs.add(output := python.process(frame, 1))
        assert [other.process(frame, 1) for other in others] == [output] * 2, frame.hex()
    cells = [list(each.state.registers["I.cells"].columns[""]) for each in (python, *others)]
    assert cells[0] == cells[1] == cells[2] and len(outputs) > 100


@pytest.mark.parametrize(
    ("keys", "widths"),
    [
        ("hdr.h.a: exact; hdr.h.b: exact;", (1, 7)),
        ("hdr.h.b: exact; hdr.h.j: exact;", (7, 130)),
        ("hdr.h.g: lpm;", (32,)),
    ],
)
def test_a_table_gives_the_same_answers_through_thousands_of_changes(keys, widths):
    local = f"""action put(bit<64> e, bit<65> k) {{ hdr.h.e = e; hdr.h.k = k; }}
        table t {{ key = {{ {keys} }} actions = {{ put; NoAction; }} size = 24; }}"""
    program, rng = (
        lowered("if (t.apply().hit) { hdr.h.c = 1; }", local, "", FIELDS),
        random.Random(1),
    )
    both, hits = (PythonProgram(program), HostProgram(program)), 0
    tables = [each.state.tables["I.t"] for each in both]
    samples = [{name: rng.getrandbits(width) for name, width in WIDTHS.items()} for _ in range(40)]
    for _ in range(3000):
        fields, length = rng.choice(samples), rng.choice([0, 3, 8, 31, 32])
        key = tuple(fields[name] for name, width in WIDTHS.items() if width in widths)
        key = (key[0] >> 32 - length << 32 - length, length) if "lpm" in keys else key
        row, default = (0, rng.getrandbits(64), rng.getrandbits(65)), rng.random() < 0.05
        removed = (
            rng.choice(list(tables[0].rows)) if len(tables[0].rows) > rng.randrange(8, 24) else None
        )
        for table in tables:
            if removed:
                table.remove(removed)
            table.set_default(row) if default else table.put(key, row)
        bits = "".join(f"{value:0{WIDTHS[name]}b}" for name, value in rng.choice(samples).items())
        python, c = (each.process(int(bits, 2).to_bytes(SIZE), 1) for each in both)
        assert python == c
        hits += python[1][1] == 1
    assert 300 < hits < 2990


@pytest.mark.parametrize("seed", [*range(2), *in_full(*range(2, 60))])
def test_shortcuts_give_what_the_whole_program_does(seed):
    writer = Writer(rng := random.Random(seed))
    steps = [each for _ in range(12) if "spare" not in (each := writer.statement(1))][:6]
    start = f"if {writer.condition(0)} {{ t.apply(); }} cells.read(hdr.h.j, (bit<32>) hdr.h.f);"
    program = wrapped([start, *steps])
    assert find_shortcuts(program).kinds
    assert_alike(program, rng)
