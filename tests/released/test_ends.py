"""Each release's clients and servers work with today's, both ways."""

import json
import subprocess
from contextlib import ExitStack
from itertools import groupby

import pytest

from racksched.base.cbuild import find_c_compiler
from racksched.model.rack import DEFAULT_L4_PORT
from tests.ends.loopback import needs_compiler
from tests.released import peer
from tests.released.loopback import converse, receive, start, switch_socket
from tests.released.release import (
    FIRST,
    RELEASES,
    SECOND,
    TODAY,
    json_from,
    rack_up,
    running,
    unpack,
    wait_for_servers,
)
from tests.support.tools import needs_testbed

REQUEST_ID = slice(12, 16)
HEADER_SIZE = 28


def recorded_calls(release):
    """For each call between that release's ends, the request's packets and the reply's."""
    lines = map(str.split, (release.made / "packets.txt").read_text().splitlines())
    turns = [
        [bytes.fromhex(data) for _, data in turn]
        for _, turn in groupby(lines, lambda line: line[0])
    ]
    return list(zip(turns[::2], turns[1::2], strict=True))


def from_history(release, tmp_path_factory):
    code = unpack(tmp_path_factory.mktemp("release"), release)
    return code or pytest.skip("the releases' code is missing: clone with the whole git history")


@pytest.fixture(scope="module", params=RELEASES, ids=lambda release: release.commit)
def release(request, tmp_path_factory):
    return from_history(request.param, tmp_path_factory)


def in_request(packet):
    """The bytes that an old server reads, less the random ID. Flags, status and load were spare."""
    return packet[:2], packet[4:10], packet[16:]


def in_reply(packet):
    """The bytes that an old client reads."""
    return packet[:2], packet[3:10], packet[12:22], packet[HEADER_SIZE:]


def test_todays_server_answers_recorded_requests_as_the_old_one_did():
    with switch_socket() as switch, start(TODAY, "server", switch):
        _, server = switch.recvfrom(2048)
        for requests, replies in recorded_calls(FIRST):
            for packet in requests:
                switch.sendto(packet, server)
            assert [in_reply(receive(switch)[0]) for _ in replies] == [*map(in_reply, replies)]


def test_todays_client_sends_the_recorded_requests_and_reads_the_recorded_replies():
    with switch_socket() as switch, start(TODAY, "client", switch) as client:
        for requests, replies in recorded_calls(FIRST):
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


@needs_compiler
def test_an_old_c_service_builds_and_serves_from_an_old_description(tmp_path, tmp_path_factory):
    old = from_history(SECOND, tmp_path_factory).root
    flags = subprocess.check_output(TODAY.command("native flags"), text=True).split()
    # With the old header, it stands for a program that was built then and links today's library.
    sources = [f"-I{old}/racksched/native", old / "examples/shout.c"]
    subprocess.run([find_c_compiler(), *sources, *flags, "-o", tmp_path / "shout"], check=True)
    [hello], _ = recorded_calls(SECOND)[0]
    with switch_socket() as switch:
        description = (SECOND.made / "description.txt").read_text()
        port = switch.getsockname()[1]
        (tmp_path / "rack.txt").write_text(
            description.replace(f" {DEFAULT_L4_PORT}\n", f" {port}\n")
        )
        with running([tmp_path / "shout", tmp_path / "rack.txt", "s1"]) as service:
            try:
                _, server = switch.recvfrom(2048)
                switch.sendto(hello, server)
                assert receive(switch)[0][HEADER_SIZE:] == b"HELLO"
            finally:
                service.kill()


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
