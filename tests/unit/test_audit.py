import pytest

from racksched.protocol.wire import PacketType
from racksched.server_agent.journal import Happened, Line
from racksched.testbed.audit import Trace
from racksched.testbed.drills.clean import explains_stray
from racksched.testbed.shim import Fault

FIRST, LATER, RETRY, REPLY = list(PacketType)[:4]
GOT, GAVE, RAN, ANSWERED = Happened


def trace(*events):
    made = Trace()
    for time, (server, what, kind) in enumerate(events):
        made.add(server, Line(what, kind, 1, 1, 0, time))
    return made


SERVED = ("a", GOT, FIRST), ("a", RAN, FIRST), ("a", ANSWERED, FIRST)


def test_a_hand_back_is_no_split_unless_the_server_got_more():
    handed = ("b", GOT, FIRST), ("b", GAVE, FIRST), *SERVED
    assert not trace(*handed).is_split
    assert trace(*handed, ("b", GOT, RETRY)).is_split


@pytest.mark.parametrize(
    ("events", "faults", "allowed"),
    [
        ((*SERVED, ("b", GOT, RETRY)), [Fault("lost", False, REPLY)], True),
        ((*SERVED, ("b", GOT, RETRY)), [], False),
        ((*SERVED, ("b", GOT, LATER)), [Fault("duplicated", True, LATER)], True),
        ((*SERVED, ("b", GOT, LATER)), [Fault("lost", True, LATER)], False),
        ((("b", GOT, LATER), *SERVED), [Fault("delayed", True, FIRST)], False),
        ((("a", GOT, FIRST), ("b", GOT, RETRY)), [Fault("lost", True, LATER)], False),
    ],
)
def test_a_split_is_a_stray_only_if_its_own_fault_explains_it(events, faults, allowed):
    assert explains_stray(faults, trace(*events)) == allowed
