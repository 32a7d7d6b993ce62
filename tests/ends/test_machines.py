"""The ends on machines with many open files, a changing MTU, a slow card or small buffers."""

import os
import resource
import subprocess
import sys

import pytest

from racksched import Client, Server
from racksched.protocol.endpoint import run_precisely
from tests.ends.loopback import KINDS
from tests.ends.relay import PATIENCE, Relay
from tests.ends.scenes import (
    TIMING,
    lower_the_mtu,
    overflow_a_clients_small_buffer,
    running,
    send_through_a_slow_card,
    serve_with_a_small_buffer,
)
from tests.support.tools import ROOT, needs_program, needs_testbed


def in_process(function, *arguments, launcher=()):
    """Runs one of the scenes in a new process, and gives its standard error."""
    script = f"from {function.__module__} import *; {function.__name__}(*{arguments!r})"
    command = [*launcher, sys.executable, "-c", script]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=3 * PATIENCE)
    assert done.returncode == 0, done.stderr
    return done.stderr


def in_own_network(function, *arguments):
    """The same, where the only interface is a loopback that the function may change."""
    in_process(function, *arguments, launcher=["unshare", "--map-root-user", "--net"])


@pytest.fixture
def many_open_files():
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 2048)), hard))
    files = [os.open(os.devnull, os.O_RDONLY) for _ in range(1100)]
    yield
    for each in files:
        os.close(each)
    resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))


@pytest.mark.parametrize("kind", KINDS)
def test_a_program_with_1100_open_files_serves_and_calls(kind, many_open_files):
    async def works(request):
        await request.work(0.0005)  # a wait too short for epoll
        return request.payload

    async def call():
        async with Client(relay.rack) as client:
            return await client.call(b"hi")

    with Relay(timing=TIMING | {"heartbeat": "10ms"}) as relay:
        server = Server(relay.rack, "s1", works, endpoints=kind)
        with running(server):
            assert run_precisely(call()) == b"hi"
        server.stop()


@needs_testbed
@pytest.mark.parametrize("kind", KINDS)
def test_running_ends_learn_a_lowered_mtu(kind):
    in_own_network(lower_the_mtu, kind)


@needs_testbed
@needs_program("tc", "iproute2")
@pytest.mark.parametrize("kind", KINDS)
def test_no_packet_is_dropped_for_a_full_send_buffer(kind):
    in_own_network(send_through_a_slow_card, kind)


@pytest.mark.parametrize("kind", KINDS)
def test_servers_say_once_that_their_receive_buffer_was_refused(kind):
    [line] = in_process(serve_with_a_small_buffer, kind).splitlines()
    assert "212992 of the 4194304 bytes" in line and "sysctl -w net.core.rmem_max=4194304" in line


def test_a_client_says_so_only_when_that_has_cost_it_packets():
    first, second = in_process(overflow_a_clients_small_buffer).splitlines()
    assert first == "nothing was dropped yet" and "net.core.rmem_max" in second
