"""A caller gets the whole of one execution's reply, even when its request runs on two servers."""

import random
from contextlib import ExitStack
from dataclasses import replace

import pytest

from racksched.client.answer import Answer
from racksched.protocol import wire
from racksched.protocol.wire import Header, PacketType, Status
from tests.ends.clients import client_of
from tests.ends.conftest import FIRST_RELEASE, SECOND_RELEASE
from tests.ends.loopback import IN_CI, needs_compiler
from tests.ends.relay import Relay
from tests.ends.test_processes import TIMING, python

# A reply is three packets. The middle one is the same from both servers, so it proves nothing.
SERVER = """
import sys
from racksched import Server, load_rack

async def handler(request):
    own = request.server.encode() * 700
    return own + bytes(1400) + own

Server(load_rack(sys.argv[2]), sys.argv[1], handler{}).run()
"""
REPLIES = {name * 700 + bytes(1400) + name * 700 for name in (b"s1", b"s2")}
# The packets that are lost from the first reply to a call, from the second, and so on.
LOSSES = [[{0}], [{2}, {0}], [{0}, {2}], [{1, 2}, {0}, {2}, {0, 1}]]


class MovingRelay(Relay):
    """Sends each retry to the other server, and loses the packets that `losses` names."""

    def __init__(self):
        super().__init__(self._drops, servers=2, timing=TIMING)
        self.losses, self._retries = [], 0

    def _drops(self, header, payload):
        if header.type == PacketType.FIRST:
            self._retries = 0
        elif header.type == PacketType.RETRY:
            self._retries += 1
            self.move(header.request_id)
        elif self._retries < len(self.losses):
            return header.packet_index in self.losses[self._retries]
        return False


@pytest.mark.parametrize(
    ("commit", "options"),
    [
        pytest.param(None, ", endpoints='python'", id="python"),
        pytest.param(None, ", endpoints='native'", id="native", marks=needs_compiler),
        pytest.param(FIRST_RELEASE, "", id="first release"),
        pytest.param(SECOND_RELEASE, ", endpoints='python'", id="second release", marks=IN_CI),
        pytest.param(SECOND_RELEASE, "", id="second release, native", marks=IN_CI),
    ],
)
@needs_compiler
def test_a_reply_is_never_joined_from_two_servers(commit, options, release, tmp_path):
    with MovingRelay() as relay, ExitStack() as stack:
        for name in ("s1", "s2"):
            (folder := tmp_path / name).mkdir()
            words = ["-c", SERVER.format(options), name]
            stack.enter_context(python(words, relay, folder, commit and release(commit)))
        relay.wait_for_servers()
        for kind in ("python", "native"):
            with client_of(kind, relay.rack) as client:
                for relay.losses in LOSSES:
                    assert client.call(b"") in REPLIES, (kind, relay.losses)


def packets_of(letter, **fields):
    header = Header(type=PacketType.REPLY_KEEP, packet_count=3, **fields)
    return [(replace(header, packet_index=index), letter) for index in range(3)]


def first_whole(packets):
    answer = Answer()
    return next(filter(None, (answer.take(*each) for each in packets)), None)


@pytest.mark.parametrize(
    "marks",
    [
        [{"flags": wire.FLAG_NUMBERED, "client_port": number} for number in (7, 8)],
        [{"flags": wire.FLAG_NUMBERED}, {}],
        [{"hand_backs": 0}, {"hand_backs": wire.ATTEMPT_MARK}],
    ],
    ids=["two numbered", "one numbered", "two attempts"],
)
def test_no_order_of_two_executions_packets_mixes_them(marks):
    rng, packets = random.Random(1), packets_of(b"a", **marks[0]) + packets_of(b"b", **marks[1])
    replies = {first_whole(rng.choices(packets, k=12)) for _ in range(2000)}
    assert replies == {b"aaa", b"bbb", None}


def test_a_late_duplicate_that_runs_on_a_second_old_server_is_not_mixed_in():
    assert first_whole(packets_of(b"a")[1:] + packets_of(b"b")) is None


def test_an_old_servers_reply_in_reverse_is_taken_once_a_retry_confirms_it():
    first, again = packets_of(b"a")[::-1], packets_of(b"a", hand_backs=wire.ATTEMPT_MARK)[::-1]
    assert (first_whole(first), first_whole(first + again)) == (None, b"aaa")


@pytest.mark.parametrize(
    ("status", "outcome"), [(Status.OK, b"short"), (Status.OVERLOADED, b"aaa")]
)
def test_a_one_packet_reply_replaces_a_partial_one_unless_it_says_that_nothing_ran(status, outcome):
    long = packets_of(b"a", flags=wire.FLAG_NUMBERED)
    assert first_whole([long[0], (Header(status=status), b"short"), *long[1:]]) == outcome
