"""When silence is death. The defaults: dead_after is 0.6 s, and the deadline 5 s."""

import pytest

from racksched import load_rack
from racksched.controller.liveness import Liveness

RACK, SERVERS = load_rack(servers=3), {1, 2, 3}


class Watch:
    def __init__(self):
        self.liveness, self.now = Liveness(), 0.0
        self.run(1, beating=SERVERS)

    def run(self, seconds, beating=(), replying=(), leaving=(), given=(), poll=0.1):
        """Every server that is taken for dead at some time."""
        dead = set()
        for _ in range(round(seconds / poll)):
            self.now += poll
            self.liveness.hear(self.now, SERVERS, {*beating, *replying}, leaving)
            self.liveness.count(self.now, given, bool(beating))
            dead |= self.liveness.dead(self.now, RACK, SERVERS)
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
