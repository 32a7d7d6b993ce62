from racksched.controller.device import Slot
from racksched.controller.sweep import AT_ONCE, StaleFinder

ENTRY = Slot(stage=2, position=5, client_id=1, request_id=7, server=1)


def sweeps(*readings):
    """What the last of them condemns, with a max_age of 10 and servers 1 and 2 alive."""

    def limit(slot):
        return 10 if slot.server in (1, 2) else AT_ONCE

    finder = StaleFinder()
    return [finder.stale(slots, start, end, limit) for slots, start, end in readings][-1]


def test_age_runs_from_the_end_of_one_reading_to_the_start_of_another():
    assert sweeps(([ENTRY], 0, 4), ([ENTRY], 13, 13)) == []
    assert sweeps(([ENTRY], 0, 0), ([ENTRY], 9, 14)) == []
    assert sweeps(([ENTRY], 0, 4), ([ENTRY], 15, 15)) == [ENTRY]


def test_age_starts_again_with_another_request_or_after_a_gap_but_not_after_a_move():
    assert sweeps(([ENTRY], 0, 0), ([ENTRY._replace(request_id=8)], 11, 11)) == []
    assert sweeps(([ENTRY], 0, 0), ([], 5, 5), ([ENTRY], 11, 11)) == []
    assert sweeps(([ENTRY._replace(server=2)], 0, 0), ([ENTRY], 11, 11)) == [ENTRY]


def test_only_a_requests_deepest_entry_can_condemn_it():
    shallow = ENTRY._replace(stage=1, server=3)
    assert sweeps(([ENTRY, shallow], 0, 0)) == []
    dead = ENTRY._replace(server=3)
    assert sweeps(([dead, shallow._replace(server=1)], 0, 0)) == [dead]


def test_another_clients_request_with_the_same_id_is_judged_apart():
    other = ENTRY._replace(stage=1, client_id=2, server=3)
    assert sweeps(([other, ENTRY], 0, 0)) == [other]
