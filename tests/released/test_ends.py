"""The first release's clients and servers work with today's, both ways."""

import json
from contextlib import ExitStack
from itertools import groupby

import pytest

from tests.released import peer
from tests.released.loopback import converse, receive, start, switch_socket
from tests.released.release import (
    MADE,
    TODAY,
    json_from,
    rack_up,
    running,
    unpack,
    wait_for_servers,
)
from tests.support.tools import needs_testbed

_LINES = map(str.split, (MADE / "packets.txt").read_text().splitlines())
_TURNS = [
    [bytes.fromhex(data) for _, data in turn] for _, turn in groupby(_LINES, lambda line: line[0])
]
CALLS = list(zip(_TURNS[::2], _TURNS[1::2], strict=True))
REQUEST_ID = slice(12, 16)


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    code = unpack(tmp_path_factory.mktemp("release"))
    return code or pytest.skip("this copy lacks the git history that holds the first release")


def in_request(packet):
    """The bytes that an old server reads, less the random ID. Flags, status and load were spare."""
    return packet[:2], packet[4:10], packet[16:]


def in_reply(packet):
    """The bytes that an old client reads."""
    return packet[:2], packet[3:10], packet[12:22], packet[28:]


def test_todays_server_answers_recorded_requests_as_the_old_one_did():
    with switch_socket() as switch, start(TODAY, "server", switch):
        _, server = switch.recvfrom(2048)
        for requests, replies in CALLS:
            for packet in requests:
                switch.sendto(packet, server)
            assert [in_reply(receive(switch)[0]) for _ in replies] == [*map(in_reply, replies)]


def test_todays_client_sends_the_recorded_requests_and_reads_the_recorded_replies():
    with switch_socket() as switch, start(TODAY, "client", switch) as client:
        for requests, replies in CALLS:
            for recorded in requests:
                packet, sender = receive(switch)
                assert in_request(packet) == in_request(recorded)
            for reply in map(bytearray, replies):
                reply[REQUEST_ID] = packet[REQUEST_ID]
                switch.sendto(reply, sender)
        assert json.loads(client.stdout.read()) == peer.RESULTS


def test_an_old_client_calls_todays_server(release):
    assert converse(release, TODAY)[0] == peer.RESULTS


def test_todays_client_calls_an_old_server(release):
    assert converse(TODAY, release)[0] == peer.RESULTS


@pytest.mark.full
@needs_testbed
@pytest.mark.parametrize("switch", ["old", "new"])
def test_old_and_new_ends_share_a_rack_behind_either_switch(release, tmp_path, switch):
    owner = release if switch == "old" else TODAY
    rack = "--servers 2 --workers 2 --policy idle-first --time-scale 200"
    with rack_up(owner, f"{rack} --no-agents") as (name, _), ExitStack() as agents:

        def on(host, code, words):
            return [*owner.command(f"exec --name {name} {host}"), *code.command(f"{words} {rack}")]

        for host, code in (("s1", release), ("s2", TODAY)):
            agents.enter_context(running(on(host, code, f"agent --host {host}")))
        wait_for_servers(owner, name)
        for code in (release, TODAY):
            figures = json_from(on("c1", code, "client --duration 2 --load 0.6 --json"), tmp_path)
            assert figures["completed"] == figures["sent"] and all(figures["per_server"].values())
