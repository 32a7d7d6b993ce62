import json
import os
import secrets
import signal
import subprocess
import sys
import urllib.request
from contextlib import closing, contextmanager

import pytest

from racksched import RackSchedError, load_rack
from racksched.base.localrpc import Channel
from racksched.testbed.settings import Setup
from racksched.testbed.testbed import Testbed
from tests.conftest import bench_network
from tests.support.dataplane import Bench
from tests.support.pipes import full_pipe
from tests.support.tools import (
    BMV2,
    BUILTIN,
    RACKSCHED,
    ROOT,
    needs_testbed,
    racksched,
    racksched_json,
)
from tests.support.waiting import wait_for

pytestmark = needs_testbed


@contextmanager
def background(*words, stderr=None):
    with subprocess.Popen(
        [*RACKSCHED, *map(str, words)], stdout=subprocess.PIPE, stderr=stderr, text=True
    ) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def rack_up(*flags):
    name = "--name", f"test-{secrets.token_hex(4)}"
    with background("up", *flags, *name, "--time-scale", 200, "--json") as up:
        yield name, json.loads("".join(iter(up.stdout.readline, "}\n")) + "}")


def states(name):
    return {each["name"]: each["state"] for each in racksched_json("status", *name)["servers"]}


@pytest.mark.full
def test_an_operator_can_watch_and_change_a_rack_that_is_up(tmp_path):
    (path := tmp_path / "rack.yaml").write_text("servers: 3\ntiming: {dead_after: 30s}\n")
    with rack_up(path, "--metrics", 0) as (name, started):
        assert racksched("server", "drain", "s2", *name).returncode == 0
        flags = "--duration", "0.5", "--load", "0.1", "--json"
        done = racksched("exec", *name, "c1", *RACKSCHED, "client", path, *flags)
        assert json.loads(done.stdout)["time_scale"] == started["time_scale"]
        served = json.loads(done.stdout)["per_server"]
        assert served["s1"] > served["s2"] == 0
        assert racksched("exec", *name, "s1", "sh", "-c", "exit 7").returncode == 7
        assert "choose from s1" in racksched("exec", *name, "s9", "true").stderr

        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        metrics = opener.open(f"http://127.0.0.1:{started['metrics_port']}/metrics").read().decode()
        assert 'racksched_server_state{server="s2",state="draining"} 1.0' in metrics
        assert "racksched_overflows_total 0.0" in metrics

        path.write_text("servers: 2\ntiming: {dead_after: 30s}\n")
        unasked = racksched("apply", path, *name, stdin=subprocess.DEVNULL)
        assert (unasked.returncode, unasked.stdout) == (1, "- server s3 (10.0.1.3)\n")
        assert states(name)["s3"] == "active"
        assert racksched_json("apply", path, *name, "--yes")["applied"]
        assert states(name).get("s3", "leaving") == "leaving"
        path.write_text("servers: 2\npolicy: random\n")
        assert "needs a new program" in racksched("apply", path, *name, "--yes").stderr

        question = 'print("rows:", len(list(TableEntry("RackSched.answer.arp").read())))\n'
        assert "rows: " in (shell := racksched("shell", *name, input=question)).stdout, shell.stderr
        assert "is up already" in racksched("up", path, *name).stderr


@pytest.mark.full
def test_agents_and_a_users_own_service_start_on_their_own(tmp_path):
    (path := tmp_path / "rack.yaml").write_text("servers: 2\nhealth: {fail_open: false}\n")
    shout = sys.executable, ROOT / "examples/shout.py", path
    with rack_up(path, "--no-agents") as (name, _):
        wait_for(lambda: states(name) == {"s1": "down", "s2": "down"})
        with background("exec", *name, "s1", *shout, "serve", "s1"):
            wait_for(lambda: states(name)["s1"] == "active")
            assert racksched("exec", *name, "c1", *shout, "call", "hello").stdout == "HELLO\n"
        with background("exec", *name, "s2", *RACKSCHED, "agent", path, "--host", "s2"):
            wait_for(lambda: states(name) == {"s1": "down", "s2": "active"})
            flags = "--duration", "0.5", "--load", "0.1", "--json"
            result = json.loads(
                racksched("exec", *name, "c1", *RACKSCHED, "client", path, *flags).stdout
            )
            assert result["per_server"]["s2"] == result["sent"] > 0


def test_a_host_outside_the_rack_sends_nothing():
    # In an empty network namespace, which has none of the rack's addresses.
    command = ["unshare", "--user", "--map-root-user", "--net", "sh", "-c"]
    script = 'PATH="$PATH:/usr/sbin:/sbin" ip link set lo up && exec "$@"'
    done = subprocess.run(
        [*command, script, "sh", *RACKSCHED, "client", "--servers", "2"],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1 and "cannot use 10.0.4.1" in done.stderr


@pytest.mark.parametrize("switch", [BUILTIN, BMV2])
def test_a_standby_takes_over_with_the_membership_and_is_not_displaced(switch):
    rack = load_rack(servers=3, timing={"dead_after": "30s"})
    with Testbed(Setup(rack, switch)) as testbed:
        testbed.control("drain", server="s2")
        testbed.start_controller("standby")
        wait_for(lambda: "standing by" in testbed.log("standby"))
        testbed.kill("controller")
        wait_for(lambda: "adopted" in testbed.log("standby") and testbed.is_serving())
        assert [each["state"] for each in testbed.status()["servers"]] == [
            "active",
            "draining",
            "active",
        ]
        testbed.start_controller()
        wait_for(lambda: "standing by" in testbed.log("controller"))


@pytest.mark.full
@pytest.mark.ci
@pytest.mark.parametrize("switch", [BUILTIN, BMV2])
def test_a_frozen_controller_is_replaced_and_changes_nothing_when_it_wakes(switch, tmp_path):
    (path := tmp_path / "rack.yaml").write_text("servers: 2\ntiming: {dead_after: 60s}\n")
    with bench_network() as network, closing(Bench(network, switch)) as bench:
        name = "--name", network.folder.name
        words = "controller", path, "--switch", switch, "--address", bench.address, *name, "--wait"
        admin, log = network.folder / "controller.sock", tmp_path / "first.log"
        with log.open("w") as errors, background(*words, stderr=errors) as first:
            wait_for(admin.exists)
            standby_log = tmp_path / "standby.log"
            with standby_log.open("w") as output, background(*words, stderr=output):
                wait_for(lambda: "standing by" in standby_log.read_text())
                os.kill(first.pid, signal.SIGSTOP)
                try:
                    # The frozen controller finds this command waiting when it wakes.
                    late = Channel.open(admin)
                    late.send({"op": "drain", "server": "s1"})
                    wait_for(lambda: "adopted" in standby_log.read_text())
                finally:
                    os.kill(first.pid, signal.SIGCONT)
                with late.socket, pytest.raises(RackSchedError):
                    late.result()
                wait_for(lambda: "standing by" in log.read_text())
                assert states(name) == {"s1": "active", "s2": "active"}
                with closing(bench.connect()) as onlooker:
                    onlooker.running_capacity()
                    marks = onlooker.read_table("req_table.member").values()
                assert [action for action, _ in marks] == ["NoAction"] * 2


@pytest.mark.full
@pytest.mark.ci
def test_a_controller_goes_on_while_nothing_reads_its_output(tmp_path):
    (path := tmp_path / "rack.yaml").write_text("servers: 2\nhealth: {fail_open: false}\n")
    with bench_network() as network, closing(Bench(network, "builtin")) as bench:
        name = "--name", network.folder.name
        flags = "--switch", "builtin", "--address", bench.address, "--wait"
        with full_pipe() as pipe, background("controller", path, *flags, *name, stderr=pipe):
            wait_for((network.folder / "controller.sock").exists)
            wait_for(lambda: states(name) == {"s1": "down", "s2": "down"})


@pytest.mark.parametrize("switch", [BUILTIN, BMV2])
def test_a_lone_controller_programs_a_switch_and_stops_on_sigterm(switch):
    with bench_network() as network, closing(Bench(network, switch)) as bench:
        name = "--name", network.folder.name
        flags = "--servers", 2, "--switch", switch, "--address", bench.address
        with background("controller", *flags, *name, "--wait") as controller:
            wait_for(lambda: racksched("status", *name).returncode == 0)
            assert list(states(name)) == ["s1", "s2"]
        assert controller.returncode == 143


def test_an_unreachable_switch_gets_a_clear_error(tmp_path):
    done = racksched("controller", "--servers", 2, "--address", f"unix:{tmp_path}/none")
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "is the switch running" in done.stderr


@pytest.mark.full
@pytest.mark.parametrize("switch", [BUILTIN, BMV2])
def test_p4runtime_can_use_tls(switch, tmp_path):
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    subject = "-subj", "/CN=localhost", "-addext", "subjectAltName=DNS:localhost"
    command = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", *subject]
    subprocess.run([*command, "-out", cert, "-keyout", key], check=True, capture_output=True)
    flags = "--grpc-server-ssl", "--grpc-server-cert", str(cert), "--grpc-server-key", str(key)
    address = "localhost:9559"  # in the network's own namespace
    with bench_network() as network, closing(Bench(network, switch, flags, address)):
        name = "--name", network.folder.name
        command = [*RACKSCHED, "controller", "--servers", "2", "--switch", switch, *name]
        command += ["--address", address]
        secure = network.spawn(None, [*command, "--wait", "--tls-ca", str(cert)], tmp_path / "log")
        wait_for(lambda: racksched("status", *name).returncode == 0)
        secure.stop()
        assert network.spawn(None, command, tmp_path / "plain").wait() == 1
        assert "is the switch running" in (tmp_path / "plain").read_text()
