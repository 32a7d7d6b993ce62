"""Both sides of each edge in codegen/limits.py, through the Tofino compiler."""

from string import ascii_lowercase

import pytest

from racksched import InputError, RackSchedError, load_rack
from racksched.codegen.compilers import compile_program
from racksched.codegen.generate import generate, render
from racksched.codegen.plan import plan_for
from tests.support.stock import DNS
from tests.support.tools import needs_tofino

TREE = {"policy": "least-outstanding"}
STOCK = {"services": [DNS]}
# How the compiler says that it ran out of stages, of containers, or of room in one stage.
DOES_NOT_FIT = "supports up to|PHV allocation|action constraints|Could not place"


def stages(count):
    return {"req_table": {"stages": count}}


def slots(bits):
    return {"req_table": {"stages": 3, "slots": 1 << bits}}


def shortest(servers):
    return {"policy": "shortest", "servers": servers}


def groups(services, localities):
    """Each service has a group for the whole rack, and one for each locality."""
    return {
        "servers": 256,
        "services": list(ascii_lowercase[:services]),
        "localities": list(ascii_lowercase[:localities]),
    }


# For each chip and edge: the keys that both racks have, then the last that fits and the next.
EDGES = {
    ("tofino", "servers compared"): ({}, shortest(10), shortest(11)),
    ("tofino", "stages"): ({}, stages(7), stages(8)),
    ("tofino", "stages beside 4 candidates"): ({"k": 4}, stages(7), stages(8)),
    ("tofino", "stages beside 6 candidates"): ({"k": 6}, stages(7), stages(8)),
    ("tofino", "stages beside 8 candidates"): ({"k": 8}, stages(4), stages(5)),
    ("tofino", "stages beside the tree"): (TREE | {"servers": 64}, stages(4), stages(5)),
    ("tofino", "slots"): ({}, slots(17), slots(18)),
    ("tofino", "servers in the tree"): (TREE, {"servers": 64}, {"servers": 65}),
    ("tofino", "rows"): ({}, groups(4, 13), groups(4, 14)),
    ("tofino", "dns servers compared"): (STOCK, shortest(6), shortest(7)),
    ("tofino", "dns stages"): (STOCK, stages(4), stages(5)),
    ("tofino", "dns stages in turn"): (STOCK | {"policy": "round-robin"}, stages(5), stages(6)),
    ("tofino2", "servers compared"): ({}, shortest(8), shortest(9)),
    ("tofino2", "idle-first's candidates"): ({"policy": "idle-first"}, {"k": 6}, {"k": 7}),
    ("tofino2", "proactive's candidates"): ({"tracking": "proactive"}, {"k": 7}, {"k": 8}),
    ("tofino2", "slots"): ({}, slots(16), slots(17)),
    ("tofino2", "rows"): ({}, groups(9, 15), groups(10, 14)),
}
on_each_edge = pytest.mark.parametrize(("chip", "edge"), EDGES)


def racks_at(chip, edge):
    shared, *sides = EDGES[chip, edge]
    return [load_rack(**{"servers": 8} | shared | side) for side in sides]


@on_each_edge
def test_generate_draws_its_line_between_the_two_racks(chip, edge):
    last, past = racks_at(chip, edge)
    assert generate(last, chip).files
    with pytest.raises(InputError, match=f"a {chip}"):
        generate(past, chip)


@needs_tofino
@pytest.mark.full
@on_each_edge
def test_the_last_rack_that_is_accepted_fits(chip, edge):
    folder = compile_program(generate(racks_at(chip, edge)[0], chip)).folder
    assert (folder / f"out/pipe/{chip}.bin").stat().st_size > 0


@needs_tofino
@pytest.mark.full
@pytest.mark.timeout(3600)  # the compiler may try for ten minutes before it gives up
@on_each_edge
def test_the_first_rack_that_is_refused_does_not_fit(chip, edge):
    rack = racks_at(chip, edge)[1]
    with pytest.raises(RackSchedError, match=DOES_NOT_FIT):
        compile_program(render(rack, plan_for(rack, chip), chip))
