import pytest

from racksched import InputError, load_rack
from racksched.tables.membership import Membership, State, admit, follow_rack
from racksched.tables.ports import software_ports


def rack_with(near=("s1", "s2"), servers=3):
    return load_rack(servers=servers, localities=[{"name": "near", "servers": list(near)}])


PORTS = software_ports(rack_with(servers=5)).numbers


@pytest.fixture
def membership():
    return Membership.of(rack_with(), 4, PORTS)


def test_a_server_that_leaves_one_group_keeps_its_requests_there_until_they_are_over(membership):
    follow_rack(membership, rack_with(near=["s1"]), PORTS, quiet_at=5)
    membership = membership.copy()
    assert not membership.expire(4.9) and (1, 2) in membership.routable()
    assert membership.schedulable(1) == [1]
    assert membership.is_draining(1, 2) and not membership.is_draining(0, 2)
    assert membership.expire(5) and (1, 2) not in membership.routable()


def test_a_dry_run_on_a_copy_changes_nothing(membership):
    follow_rack(membership.copy(), rack_with(near=["s1"], servers=2), PORTS, quiet_at=5)
    assert not membership.expire(9) and membership.schedulable(0) == [1, 2, 3]


def test_a_number_is_not_reused_while_its_server_may_hold_requests(membership):
    rack = rack_with(servers=5)
    membership.set_state(3, State.LEAVING, quiet_at=5)
    admit(membership, rack, rack.server("s4"), PORTS, 5)
    assert (membership.members[4].name, membership.members[4].state) == ("s4", State.DOWN)
    with pytest.raises(InputError, match="all 4 places are taken"):
        admit(membership, rack, rack.server("s5"), PORTS, 5)
    membership.expire(5)
    assert membership.free_id() == 3


def test_applying_a_file_brings_back_a_leaving_server_but_not_a_drained_one(membership):
    membership.set_state(1, State.DRAINING)
    membership.set_state(3, State.LEAVING, quiet_at=5)
    follow_rack(membership, rack_with(), PORTS, quiet_at=5)
    assert membership.schedulable(0) == [2, 3]


def test_a_second_apply_does_not_remove_a_leaving_server_again(membership):
    assert follow_rack(membership, rack_with(servers=2), PORTS, quiet_at=5)
    assert follow_rack(membership, rack_with(servers=2), PORTS, quiet_at=9) == []


def test_a_removed_server_is_kept_for_as_long_as_it_has_connections(membership):
    membership.set_state(3, State.LEAVING, quiet_at=5)
    assert (membership.departing(4), membership.departing(5)) == (set(), {(0, 3)})
    assert not membership.expire(900, connected={(0, 3)}) and (0, 3) in membership.routable()
    assert membership.expire(901) and 3 not in membership.members
