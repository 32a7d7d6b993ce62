"""When silence is death. The defaults: dead_after is 0.6 s, and the deadline 5 s."""

from itertools import groupby

import pytest

from racksched import load_rack
from racksched.controller.liveness import Liveness

RACK, SERVERS = load_rack(servers=3), {1, 2, 3}


class Watch:
    def __init__(self):
        self.liveness, self.now = Liveness(), 0.0
        self.watched = SERVERS
        self.run(1, beating=SERVERS)

    def run(self, seconds, beating=(), replying=(), leaving=(), given=(), poll=0.1):
        """Every server that is taken for dead at some time."""
        dead = set()
        for _ in range(round(seconds / poll)):
            self.now += poll
            self.liveness.hear(self.now, SERVERS, {*beating, *replying}, leaving)
            self.liveness.count(self.now, given, bool(beating))
            dead |= self.liveness.dead(self.now, RACK, self.watched)
        return dead


@pytest.fixture
def watch():
    return Watch()


def test_death_takes_both_the_time_and_several_polls(watch):
    assert watch.run(0.5, beating={1, 2}, poll=0.01) == set()
    assert watch.run(0.2, beating={1, 2}) == {3}
    assert Watch().run(60, beating={1, 2}, poll=30) == set()


@pytest.mark.parametrize(
    "cause", [{"given": {3}}, {"leaving": {3}}, {"beating": {1}, "seconds": 2}], ids=str
)
def test_a_silence_that_has_a_cause_does_not_open_a_rack_too_busy_for_heartbeats(watch, cause):
    watch.run(**{"seconds": 0.3, "replying": {1, 2}} | cause)
    watch.run(9, replying={1, 2})
    assert not watch.liveness.failing_open


def test_while_failing_open_a_server_has_a_whole_deadline_to_answer(watch):
    watch.run(1)
    assert watch.run(4.5, replying={1}, given={2}) == set()
    assert watch.run(1, replying={1}) == {2}


def test_and_is_not_blamed_if_no_other_answers_either(watch):
    watch.run(1)
    assert watch.run(9, given=SERVERS) == set()


def test_the_first_heartbeat_to_return_does_not_condemn_the_rest(watch):
    watch.run(2)
    assert watch.run(0.3, beating={1}) == set() and not watch.liveness.failing_open
    assert watch.run(0.5, beating={1, 2}) == {3}


def test_each_failed_trial_is_shorter_than_the_first_and_doubles_the_time_out(watch):
    watch.run(1)
    is_out = [bool(watch.run(0.1, replying={1}, given={2})) for _ in range(250)]
    spells = [round(len(list(run)) / 10) for _, run in groupby(is_out)]
    assert spells[:5] == [5, 5, 1, 10, 1]


def test_a_server_that_died_before_the_heartbeats_stopped_stays_out(watch):
    watch.run(2, beating={1, 2})
    watch.run(1, given={1, 2})
    assert watch.liveness.failing_open and watch.run(1) == {3}


def test_unless_it_is_the_only_one_left(watch):
    watch.run(2, beating={1, 2})
    watch.watched = {3}
    watch.run(1)
    assert watch.liveness.failing_open and watch.run(1) == set()


def test_a_rack_with_nobody_to_watch_does_not_fail_open(watch):
    watch.watched = set()
    watch.run(9)
    assert not watch.liveness.failing_open


@pytest.mark.parametrize(("speaks_again", "dead"), [(set(), {3}), ({2}, set())])
def test_a_silent_server_gets_the_long_wait_only_if_another_has_proved_alive(
    watch, speaks_again, dead
):
    watch.run(5.5, replying={1})
    watch.run(0.1, replying={1, *speaks_again})
    assert watch.liveness.failing_open and watch.run(2, replying={1}, given={3}) == dead


def test_while_failing_open_a_server_that_said_it_was_leaving_is_out_once_silent(watch):
    watch.run(1)
    watch.run(0.1, leaving={2})
    assert watch.run(1) == {2}
