"""What counts as evidence against server 1."""

import pytest

from racksched.controller.outliers import Outliers
from racksched.controller.tally import Work
from racksched.model.rack import Health


def verdict(*polls, groups=({2},)):
    """Each poll, a second apart, has what servers 1, 2 and so on did in it."""
    totals = [Work()] * 4
    outliers, found = Outliers(totals), {}
    for now, poll in enumerate(polls):
        latest = [Work(), *poll, Work(), Work()]
        totals = [Work(*map(int.__add__, *pair)) for pair in zip(totals, latest, strict=False)]
        found |= outliers.observe(now, totals, {1: groups}, (), Health(), deadline=3)
    return found.get(1)


def did(served=0, failed=0, unanswered=0):
    return Work(requests=served + failed + unanswered, served=served, failed=failed)


@pytest.mark.parametrize(
    ("polls", "expected"),
    [
        ([(did(failed=9), did(9))] * 3, "failing"),
        ([(did(failed=900), did(900))] * 2, None),  # it may be one burst
        ([(did(failed=1), did(1))] * 4, None),  # it may be chance
        ([(did(600, 400), did(900))] * 9, None),  # it serves most
        ([(did(unanswered=9), did(9))] * 4, "hung"),
        ([(did(unanswered=9), did(9))] * 3, None),  # the deadline has not passed
        ([(did(1, unanswered=9), did(90))] * 9, None),  # it is only overloaded
        ([(did(unanswered=1), did(1, unanswered=1))] * 7, None),  # half hang anywhere
    ],
)
def test_the_evidence_must_be_enough(polls, expected):
    assert verdict(*polls) == expected


def test_it_must_be_surely_worse_in_each_of_its_groups():
    polls = [(did(1, 9), did(90), did(1, 2))] * 3
    assert (verdict(*polls), verdict(*polls, groups=({2}, {3}))) == ("failing", None)
