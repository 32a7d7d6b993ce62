import random
from collections import defaultdict

import pytest

from racksched.protocol.journal import LINE
from racksched.protocol.wire import PacketType
from racksched.server_agent.journal import Happened, Line
from racksched.testbed.audit import Audit, Trace, count_findings, trace_requests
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


@pytest.mark.parametrize("seed", range(5))
def test_judging_as_requests_end_counts_exactly_what_the_whole_journals_show(seed, tmp_path):
    """Lines are random, and one in ten belongs to a request that was judged long before."""
    rng, journals, written = random.Random(seed), defaultdict(list), defaultdict(bytes)
    paths = {server: tmp_path / server for server in "abc"}
    audit = Audit(paths)
    for batch in range(20):
        requests = range(50 * batch, 50 * (batch + 1))
        for number in range(150):
            request = rng.randrange(requests.stop) if rng.random() < 0.1 else rng.choice(requests)
            time, server = 1 + batch + number / 150, rng.choice("aaaaaabc")
            line = Line(rng.choice(list(Happened)), FIRST, 1, request, rng.randrange(2), time)
            journals[server].append(line)
            written[server] += LINE.pack(*line)
        for server, data in written.items():
            paths[server].write_bytes(data + bytes(1000))  # as a native server reserves space
        audit.judge([(1, request) for request in requests], 2 + batch)
    expected = count_findings(trace_requests(journals).values())
    assert audit.finish() == expected and all(expected.values())
