"""Where servers stand in the counting tree."""

from hypothesis import given
from hypothesis import strategies as st

from racksched import load_rack
from racksched.tables.leaves import server_ids
from racksched.tables.membership import Membership
from racksched.tables.ports import software_ports
from racksched.tables.weights import tree_weights


def ids(workers, spare=0, policy="least-outstanding"):
    rack = load_rack(servers=len(workers), workers=workers, policy=policy)
    return server_ids(rack, len(workers) + spare)


def test_servers_are_numbered_in_order_if_they_are_equal_or_there_is_no_tree():
    assert ids([4] * 5, spare=8) == ids([9, 1, 1, 4, 2], policy="random") == [1, 2, 3, 4, 5]


def test_a_server_as_large_as_all_the_rest_has_half_of_the_tree_to_itself():
    *small, large = ids([2, 2, 2, 2, 8], spare=8)
    assert {each % 2 for each in small} == {1 - large % 2}


@given(st.lists(st.integers(1, 64), min_size=1, max_size=24), st.integers(0, 8))
def test_every_server_gets_an_id_of_its_own_that_the_program_has_room_for(workers, spare):
    given_ids = ids(workers, spare)
    assert len(set(given_ids) & set(range(1, len(workers) + spare + 1))) == len(workers)


def test_weights_leave_room_in_the_trees_counts_however_long_the_links_are():
    rack = load_rack(servers=8, policy="least-outstanding", link_delay="5ms", workload="exp(1)")
    membership = Membership.of(rack, 16, software_ports(rack).numbers)
    weights = [weight for _, weight in tree_weights(rack, membership).values()]
    assert min(weights) > 1000 and sum(weights) <= 1 << 14
