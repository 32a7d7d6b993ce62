from collections import Counter
from itertools import combinations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from racksched.tables.rows import rebalance


def assert_fair(rows, members, width):
    assert all(len(set(row)) == min(width, len(members)) for row in rows)
    for column in zip(*rows, strict=True):
        shares = Counter(column)
        assert set(shares) == set(members)
        assert max(shares.values()) - min(shares.values()) <= 1


@settings(max_examples=60)
@given(st.integers(1, 8), st.lists(st.integers(1, 24), max_size=12), st.integers(1, 24))
def test_rows_stay_distinct_and_fair_through_any_changes(width, toggles, size):
    members, rows = set(range(1, size + 1)), []
    for toggle in [0, *toggles]:
        members = (members ^ {toggle}) - {0}
        rows = rebalance(rows, sorted(members), 512, width)
        assert len(rows) == (512 if members else 0)
        assert_fair(rows, members, width)


def test_every_pair_of_servers_is_compared_about_equally_often():
    pairs = Counter(map(frozenset, rebalance([], range(8), 512, 2)))
    assert set(pairs) == set(map(frozenset, combinations(range(8), 2)))
    assert max(pairs.values()) <= 1.15 * min(pairs.values())


@pytest.mark.parametrize("size", [3, 8, 256])
def test_only_the_buckets_that_must_move_do(size):
    before = rebalance([], range(size), 8192, 1)
    without = rebalance(before, [m for m in range(size) if m != 1], 8192, 1)
    assert {old for old, new in zip(before, without, strict=True) if old != new} == {(1,)}
    again = rebalance(without, range(size), 8192, 1)
    assert {new for old, new in zip(without, again, strict=True) if old != new} == {(1,)}


def test_a_change_in_a_large_rack_rewrites_few_rows():
    before = rebalance([], range(256), 8192, 2)
    after = rebalance(before, range(1, 256), 8192, 2)
    assert sum(old != new for old, new in zip(before, after, strict=True)) < 100
