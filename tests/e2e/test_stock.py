"""Unmodified clients reach unmodified servers, through each switch."""

import filecmp
import os
import random
import re
import shutil
import socket
import struct
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from http.client import HTTPConnection

import pytest
import yaml

from racksched import InputError, RackSchedError, load_rack
from racksched.testbed.settings import Faults, Setup
from racksched.testbed.testbed import Testbed, stock_part
from tests.released.release import TODAY, rack_up
from tests.support.stock_clients import ANYCAST, EXAMPLES, Command, dnsperf, needs, on_client, wrk
from tests.support.tools import (
    BMV2_IN_FULL,
    BUILTIN,
    XDP_IN_FULL,
    needs_testbed,
    racksched,
)
from tests.support.waiting import wait_for

pytestmark = needs_testbed
XDP_IN_CI = pytest.param("xdp", marks=[*XDP_IN_FULL.marks, pytest.mark.ci])
BUILTIN_IN_CI = pytest.param("builtin", marks=pytest.mark.ci)
SERVERS = {"s1", "s2", "s3", "s4"}
MAX_AGE = 1.0
SHORT_TIMING = {"retry": "0.1s", "deadline": "0.5s", "max_age": f"{MAX_AGE}s"}
LONG_TEXT = ["x" * 250] * 12  # too long for one frame
# A busy machine must not make a healthy server miss its probes.
PATIENT_PROBE = {"timeout": "5s"}


def example_service(name):
    [service] = yaml.safe_load((EXAMPLES / f"{name}.yaml").read_text())["services"]
    return service | {"probe": service["probe"] | PATIENT_PROBE}


@contextmanager
def rack_of(folder, switch, services, faults=None, **keys):
    """Four servers run `services`, from a copy of the examples' files."""
    for name in ("nsd.conf", "nginx.conf", "example.test.zone"):
        shutil.copy(EXAMPLES / name, folder)
    with (folder / "example.test.zone").open("a") as zone:
        zone.write(f"long TXT {' '.join(LONG_TEXT)}\n")
    config = (folder / "nsd.conf").read_text()
    (folder / "nsd.conf").write_text(config.replace("server:", "server:\n ipv4-edns-size: 4096"))
    (folder / "rack.yaml").write_text(yaml.safe_dump({"servers": 4, "services": services} | keys))
    setup = Setup(load_rack(folder / "rack.yaml"), switch, journals=False, faults=faults)
    with Testbed(setup) as testbed:
        yield testbed


def per_server(testbed, key):
    return {each["name"]: each[key] for each in testbed.status()["servers"]}


def outstanding(testbed):
    return {name: sum(each.values()) for name, each in per_server(testbed, "outstanding").items()}


def wait_until_nothing_is_outstanding(testbed):
    wait_for(lambda: not any(outstanding(testbed).values()))


@contextmanager
def every_server_gets_requests(testbed):
    before = per_server(testbed, "requests")
    yield
    assert all(now > before[name] for name, now in per_server(testbed, "requests").items())
    wait_until_nothing_is_outstanding(testbed)


def dig(testbed, *words):
    return on_client(testbed, "dig", f"@{ANYCAST}", "+short", "+timeout=30", "+tries=1", *words)


@pytest.fixture(scope="class", params=[BUILTIN, XDP_IN_CI, BMV2_IN_FULL])
def testbed(request, tmp_path_factory):
    services = [example_service("dns"), example_service("http")]
    with rack_of(tmp_path_factory.mktemp("stock"), request.param, services) as testbed:
        yield testbed


@needs("nsd", "dig", "dnsperf", "nginx", "curl", "wrk")
class TestDnsAndHttp:
    @pytest.mark.parametrize("transport", ["+notcp", "+tcp"])
    def test_dig_gets_its_answer(self, testbed, transport):
        assert dig(testbed, transport, "www.example.test") == "192.0.2.80\n"

    @pytest.mark.parametrize(
        "flags", [["+noedns"], ["+bufsize=4096", "+ignore"]], ids=["truncated", "fragmented"]
    )
    def test_a_long_answer_arrives_whole(self, testbed, flags):
        assert re.findall("x+", dig(testbed, *flags, "TXT", "long.example.test")) == LONG_TEXT

    def test_dnsperf_loses_no_query(self, testbed):
        with every_server_gets_requests(testbed):
            result = dnsperf(testbed, "-n", 100, "-q", 8, "-t", 30)
        assert (result["completed"], result["lost"]) == (300, 0)

    def test_glibc_gets_both_answers_to_the_queries_that_it_sends_together(self, testbed, tmp_path):
        (tmp_path / "resolv.conf").write_text(
            f"nameserver {ANYCAST}\noptions timeout:30 attempts:1\n"
        )
        (tmp_path / "nsswitch.conf").write_text("hosts: dns\n")
        look_up = (
            "import socket\n"
            "for _ in range(20):\n"
            "    found = socket.getaddrinfo('www.example.test.', 80, type=socket.SOCK_STREAM)\n"
            "    print(*sorted(each[4][0] for each in found))"
        )
        # These mounts are seen only by this one command.
        script = (
            f"mount --bind {tmp_path}/resolv.conf /etc/resolv.conf;"
            f'mount --bind {tmp_path}/nsswitch.conf /etc/nsswitch.conf; exec "$@"'
        )
        private = ["unshare", "--mount", "sh", "-ec", script, "sh"]
        output = on_client(testbed, *private, sys.executable, "-c", look_up)
        assert output.splitlines() == ["192.0.2.80 2001:db8::80"] * 20

    def test_curl_is_answered_by_more_than_one_server(self, testbed):
        url = f"http://{ANYCAST}/?[1-20]"
        output = on_client(testbed, "curl", "-sSf", "--noproxy", "*", "-HConnection: close", url)
        names = re.findall(r"Hello from (\w+)\n", output)
        assert len(names) == 20 and len(set(names)) > 1 and set(names) <= SERVERS

    def test_wrk_has_no_socket_errors(self, testbed):
        with every_server_gets_requests(testbed):
            result = wrk(testbed, "-c8", "-d1s", "--timeout", "30s")
        assert result["completed"] > 0 and result["errors"] is None


@pytest.mark.full
@needs("nsd", "dnsperf", "nginx", "curl", "wrk")
class TestLongAndLossy:
    @pytest.mark.parametrize("switch", [BUILTIN, XDP_IN_CI, BMV2_IN_FULL])
    def test_a_download_and_an_idle_connection_survive_sweeps_and_changes(self, switch, tmp_path):
        (tmp_path / "large").write_bytes(random.Random(1).randbytes(100_000_000))
        services = [example_service("http")]
        with rack_of(tmp_path, switch, services, timing=SHORT_TIMING) as testbed:
            testbed.control("remove", server="s4")
            idle = HTTPConnection(ANYCAST)
            idle.sock = testbed.sockets("c1")(socket.AF_INET, socket.SOCK_STREAM, 0)
            idle.sock.settimeout(60)
            idle.sock.connect((ANYCAST, 80))

            def greeting():
                idle.request("GET", "/")
                return idle.getresponse().read()

            first = greeting()
            # Nothing reads this pipe until the changes are done, so the download must span them.
            os.mkfifo(pipe := tmp_path / "pipe")
            url = f"http://{ANYCAST}/large"
            download = Command(testbed, "c1", "curl", "-sSf", "--noproxy", "*", "-o", pipe, url)
            with pipe.open("rb") as arriving, (tmp_path / "copy").open("wb") as copy:
                copy.write(arriving.read(30_000_000))
                holders = [name for name, count in outstanding(testbed).items() if count]
                testbed.control("add", server="s4")
                for name in holders:
                    testbed.control("drain", server=name)
                copy.write(arriving.read(30_000_000))
                time.sleep(3 * MAX_AGE)  # the idleness under test
                shutil.copyfileobj(arriving, copy)
            download.output()
            assert holders and filecmp.cmp(tmp_path / "large", tmp_path / "copy", shallow=False)
            assert greeting() == first
            idle.close()
            wait_until_nothing_is_outstanding(testbed)
        for name in ("large", "copy"):
            (tmp_path / name).unlink()

    @pytest.mark.parametrize("switch", [BUILTIN, XDP_IN_FULL, BMV2_IN_FULL])
    def test_every_count_returns_to_zero_after_a_minute_of_loss(self, switch, tmp_path):
        # A connection whose last packet, a reset, was lost looks idle until this time-out.
        services = [example_service(name) | {"idle_timeout": "5s"} for name in ("dns", "http")]
        faults = Faults(loss=0.01, duplication=0, reordering=0)
        with (
            rack_of(tmp_path, switch, services, faults, timing=SHORT_TIMING) as testbed,
            ThreadPoolExecutor(1) as pool,
        ):
            connections = pool.submit(wrk, testbed, "-c4", "-d60s")
            queries = dnsperf(testbed, "-l", 60, "-Q", 200, "-t", 1)
            assert queries["lost"] > 100 and connections.result()["completed"] > 100
            wait_until_nothing_is_outstanding(testbed)
            wait_for(lambda: testbed.status(read_table=True)["entries"] == 0)


@pytest.mark.full
@pytest.mark.parametrize("switch", [BUILTIN_IN_CI, XDP_IN_FULL, BMV2_IN_FULL])
class TestOtherServers:
    @needs("memcached")
    def test_each_datagram_of_memcacheds_long_reply_arrives(self, switch, tmp_path):
        frame = struct.Struct("!4H")  # the request's ID, this datagram's index, their count, and 0
        service = {
            "name": "cache",
            "speaks": "udp",
            "l4_port": 11211,
            "request_id": {"offset": 0, "bytes": 2},
            "command": "memcached -u root -t 1 -l {address} -p {port} -U {port}",
        }
        with rack_of(tmp_path, switch, [service]) as testbed:
            for server in testbed.rack.servers:
                with testbed.sockets(server.name)(socket.AF_INET, socket.SOCK_STREAM, 0) as direct:
                    direct.connect((server.address, 11211))
                    direct.sendall(b"set key 0 0 4000\r\n" + server.name.encode() * 2000 + b"\r\n")
                    assert direct.recv(100) == b"STORED\r\n"
            with (
                every_server_gets_requests(testbed),
                testbed.sockets("c1")(socket.AF_INET, socket.SOCK_DGRAM, 0) as client,
            ):
                client.settimeout(60)
                client.connect((ANYCAST, 11211))
                for request in range(100):
                    client.send(frame.pack(request, 0, 1, 0) + b"get key\r\n")
                    datagrams = sorted(client.recv(2000) for _ in range(3))
                    heads = [frame.unpack_from(each) for each in datagrams]
                    assert heads == [(request, index, 3, 0) for index in range(3)]
                    reply = b"".join(each[frame.size :] for each in datagrams)
                    assert re.fullmatch(rb"VALUE key 0 4000\r\n(s\d)\1{1999}\r\nEND\r\n", reply)

    @needs("chronyd")
    def test_chrony_tells_the_time_to_its_own_client(self, switch, tmp_path):
        # -x and -Q keep both ends from touching the clock.
        command = (
            "chronyd -d -x -u root allow 'local stratum 8' 'cmdport 0' 'bindcmdaddress /' "
            "'pidfile {scratch}/pid'"
        )
        service = {"name": "time", "speaks": "udp", "l4_port": 123, "command": command}
        with rack_of(tmp_path, switch, [service]) as testbed:
            directives = f"server {ANYCAST} iburst maxsamples 1", f"pidfile {tmp_path}/pid"
            output = on_client(testbed, "chronyd", "-Q", "-t", 60, "-u", "root", *directives)
            assert "System clock wrong by" in output
            assert sum(per_server(testbed, "requests").values()) > 0
            wait_until_nothing_is_outstanding(testbed)

    @needs("nsd", "dig")
    def test_a_server_that_dies_is_taken_out_and_used_again_on_its_return(self, switch, tmp_path):
        with rack_of(tmp_path, switch, [example_service("dns")]) as testbed:
            victim = testbed.rack.services[0], testbed.rack.server("s2")
            testbed.kill(stock_part(*victim))
            wait_for(lambda: per_server(testbed, "state")["s2"] != "active")
            assert dig(testbed, *["www.example.test"] * 20) == "192.0.2.80\n" * 20
            testbed.start_stock_server(*victim)
            wait_for(lambda: '"s2"' in dig(testbed, "CH", "TXT", "id.server"))


@pytest.mark.full
@pytest.mark.ci
@pytest.mark.parametrize(
    ("example", "answer"),
    [
        pytest.param("dns", "192.0.2.80", marks=needs("nsd", "dig")),
        pytest.param("http", "Hello from s", marks=needs("nginx", "curl")),
    ],
)
def test_an_example_works_as_its_comment_says(example, answer, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    path = EXAMPLES / f"{example}.yaml"
    [client] = re.findall(r"racksched exec (.*)", path.read_text())
    with rack_up(TODAY, str(path)) as (name, _):
        assert racksched("exec", "--name", name, *client.split()).stdout.startswith(answer)


def test_a_command_that_fails_is_reported_with_its_last_words(tmp_path):
    service = {"name": "web", "speaks": "tcp", "command": "echo no port {port} on {name}; exit 3"}
    with (
        pytest.raises(RackSchedError, match="the web server on s1 stopped: no port 80 on s1"),
        rack_of(tmp_path, "builtin", [service | {"l4_port": 80}], servers=1),
    ):
        pass


def test_a_missing_configuration_file_is_refused_before_anything_starts():
    rack = load_rack(servers=1, services=[{"speaks": "dns", "command": "cat {config:absent}"}])
    with pytest.raises(InputError, match="names absent, which is not a file"):
        Testbed(Setup(rack, "builtin"))


def test_run_points_a_stock_rack_to_up_and_exec():
    done = racksched("run", EXAMPLES / "dns.yaml")
    assert done.returncode == 2 and "racksched up" in done.stderr
