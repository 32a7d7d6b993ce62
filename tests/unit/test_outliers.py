"""What counts as evidence against server 1."""

import pytest

from racksched.controller.outliers import Outliers
from racksched.controller.tally import Work
from racksched.model.rack import Health


def observed(*polls, groups=({2},), on_trial=(), **settings):
    """Each poll, a second apart, has what servers 1, 2 and so on did in it."""
    totals = [Work()] * 4
    outliers, found = Outliers(totals), {}
    for now, poll in enumerate(polls):
        latest = [Work(), *poll, Work(), Work()]
        totals = [Work(*map(int.__add__, *pair)) for pair in zip(totals, latest, strict=False)]
        found |= outliers.observe(now, totals, {1: groups}, on_trial, Health(**settings), 3)
    return outliers, found.get(1)


def verdict(*polls, **options):
    return observed(*polls, **options)[1]


def did(served=0, failed=0, unanswered=0):
    return Work(requests=served + failed + unanswered, served=served, failed=failed)


BAD, GOOD = (did(failed=90), did(90)), (did(9), did(90))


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
        ([BAD, BAD, GOOD, GOOD, BAD], None),  # each good poll cancels a bad one
        ([BAD, BAD, GOOD, BAD, BAD], "failing"),  # but only one
        ([BAD] + [(did(9, 1), did(90))] * 2, None),  # a few failures do not prolong a burst
        # Everything failed everywhere a moment ago.
        ([(did(failed=900), did(failed=900))] + [(did(failed=9), did(9))] * 3, None),
        # Its peer last served before this server was given anything.
        ([(did(), did(900))] + [(did(unanswered=9), did(unanswered=9))] * 4, None),
    ],
)
def test_the_evidence_must_be_enough(polls, expected):
    assert verdict(*polls) == expected


def test_it_must_be_surely_worse_in_each_of_its_groups():
    polls = [(did(1, 9), did(90), did(1, 2))] * 3
    assert (verdict(*polls), verdict(*polls, groups=({2}, {3}))) == ("failing", None)


def test_it_must_have_failed_min_requests():
    assert verdict(BAD, BAD, BAD, min_requests=271) is None
    assert verdict(BAD, BAD, BAD, min_requests=270) == "failing"


def test_a_server_on_trial_is_not_blamed_while_its_peers_hang_too():
    assert verdict(*[(did(unanswered=1), did(unanswered=1))] * 5, on_trial={1}) is None
    assert verdict(*[(did(unanswered=1), did(1))] * 5, on_trial={1}) == "hung"


@pytest.mark.parametrize(
    ("poll", "groups", "alone"),
    [
        ((did(failed=9), did()), ({2},), {1}),
        ((did(9, 1), did()), ({2},), set()),
        ((did(failed=9), did(1)), ({2},), set()),
        ((did(failed=9), did()), (set(),), set()),
    ],
)
def test_it_fails_alone_only_if_it_has_peers_and_they_were_given_nothing(poll, groups, alone):
    assert observed(poll, groups=groups)[0].failing_alone == alone
