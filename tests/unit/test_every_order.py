"""The affinity promise of docs/operations.md, over every order of events on a tiny table."""

from dataclasses import replace

import pytest

from racksched.tables.membership import State
from tests.support.explorer import DEAD, FIRST, LATE, LATER, NO_SLOT, RETRY, Explorer, Scenario

ONE, RETRIED, LONG = (FIRST,), (FIRST, RETRY), (FIRST, LATER, RETRY)
DRAIN, REMOVE = (State.ACTIVE, State.DRAINING), (State.ACTIVE, State.LEAVING)
EJECT, DIE = (State.ACTIVE, State.EJECTED), (State.ACTIVE, State.DOWN)
JOIN = State.DOWN, State.ACTIVE

# Each with the listed causes of a split that it can bring about.
QUICK = {
    "duplicates": (Scenario(((FIRST, LATER), ONE), duplicates=1), {LATE}),
    "overflow": (Scenario((RETRIED, ONE, ONE)), {LATE, NO_SLOT}),
    "hand-backs": (Scenario((RETRIED,), hand_backs=2), {LATE, NO_SLOT}),
    "repeated hand-backs": (Scenario((ONE,), duplicates=1, hand_backs=3), {LATE}),
    "drain": (Scenario(((FIRST, LATER), ONE), change=DRAIN, sweeps=1), {LATE}),
    "death": (Scenario((RETRIED, ONE), change=DIE, sweeps=1), {LATE, NO_SLOT, DEAD}),
}
FULL = {
    "a long request": Scenario((LONG, ONE), duplicates=1),
    "two long requests": Scenario((LONG, LONG)),
    "three requests": Scenario((LONG, ONE, ONE)),
    "three stages": Scenario((RETRIED, ONE, ONE), duplicates=1, stages=3),
    "hand-backs": Scenario((RETRIED,), duplicates=1, hand_backs=2),
    "hand-backs and a neighbour": Scenario((RETRIED, ONE), hand_backs=1),
    "hand-backs and a drain": Scenario((RETRIED,), hand_backs=2, change=DRAIN),
    "hand-backs and a death": Scenario((RETRIED,), hand_backs=2, change=DIE),
    **{
        "-".join(change): Scenario((LONG, ONE), change=change, sweeps=1)
        for change in (DRAIN, REMOVE, EJECT, DIE, JOIN)
    },
}


@pytest.mark.parametrize("name", QUICK)
def test_requests_split_only_for_the_listed_reasons(name):
    scenario, reasons = QUICK[name]
    found = Explorer(scenario).splits()
    assert set(found) == reasons, found.get("")


@pytest.mark.full
@pytest.mark.parametrize("target", ["v1model", "tofino"])
@pytest.mark.parametrize("name", FULL)
def test_so_they_do_with_more_going_on(name, target):
    assert Explorer(replace(FULL[name], target=target)).splits().get("") is None


@pytest.mark.parametrize(
    ("name", "right", "wrong"),
    [
        ("duplicates", "if (meta.server_2 != NO_SERVER)", "if (meta.server_1 == NO_SERVER)"),
        ("hand-backs", "(TABLE_MOVE, OWN_ENTRY_EVEN_FREED): look_up();", ""),
        ("repeated hand-backs", "cell == claim", "cell[SERVER_BITS] == claim[SERVER_BITS]"),
    ],
)
def test_the_search_finds_a_planted_mistake(name, right, wrong):
    assert "" in Explorer(QUICK[name][0], (right, wrong)).splits()
