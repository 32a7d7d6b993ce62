"""The daemon around a controller: signals, restarts, and what it keeps on disk."""

import json
import logging
import os
import signal
import threading
from contextlib import contextmanager

import pytest

from racksched import InputError, RackSchedError, load_rack
from racksched.base.localrpc import call
from racksched.controller.daemon import Daemon
from racksched.controller.takeover import PrimaryWatch
from tests.support.local_device import LocalDevice
from tests.support.waiting import wait_for

PATIENT = {"timing": {"dead_after": "60s"}}


@pytest.fixture
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("d")  # short enough for a socket


@contextmanager
def running(folder, device=LocalDevice, state="state.json", keep_ids=False, **keys):
    """A daemon on a switch that has just started."""
    rack, ready = load_rack(**{"servers": 3} | PATIENT | keys), threading.Event()
    daemon = Daemon(
        rack,
        device,
        folder / "admin",
        state_file=folder / state,
        keep_ids=keep_ids,
        on_ready=ready.set,
    )
    thread = threading.Thread(target=daemon.run, args=(False,))
    thread.start()
    try:
        assert ready.wait(60)
        yield daemon
    finally:
        daemon.stop()
        thread.join()


def states(daemon):
    return {each["name"]: each["state"] for each in daemon.status()["servers"]}


def test_drained_and_removed_servers_stay_out_across_restarts_until_added(folder, caplog):
    with running(folder):
        call(folder / "admin", "drain", server="s2")
        call(folder / "admin", "remove", server="s3")
    with caplog.at_level(logging.WARNING), running(folder) as daemon:
        assert states(daemon) == {"s1": "active", "s2": "draining"}
        assert "s2 was drained, and stays out until `racksched server add s2`" in caplog.text
        assert "s3 was removed" in caplog.text
    with running(folder):
        for name in ("s2", "s3"):
            call(folder / "admin", "add", server=name)
    with running(folder) as daemon:
        assert list(states(daemon).values()) == ["active"] * 3


@pytest.mark.parametrize(("keep_ids", "expected"), [(True, [4, 3]), (False, [1, 2])])
def test_servers_keep_their_ids_across_a_restart_only_if_entries_do(folder, keep_ids, expected):
    with running(folder):
        pass
    addresses = ["10.0.1.9", "10.0.1.3"]
    with running(folder, keep_ids=keep_ids, servers=[{"address": a} for a in addresses]) as daemon:
        assert [each["address"] for each in daemon.status()["servers"]] == addresses
        ids = json.loads((folder / "state.json").read_text())["ids"]
    assert [ids[address] for address in addresses] == expected


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "is damaged"),
        ("[]", "is damaged"),
        ('{"format": 1, "ids": {"a": 1, "b": 1}, "drained": [], "removed": []}', "is damaged"),
        ('{"format": 1, "ids": {}, "drained": [[]], "removed": []}', "is damaged"),
        ('{"format": 2}', "from a later release"),
    ],
)
def test_a_state_file_that_cannot_be_trusted_is_refused(folder, text, complaint):
    (path := folder / "state.json").write_text(text)
    with pytest.raises(InputError, match=f"{complaint}.*delete it"):
        Daemon(load_rack(servers=2), LocalDevice, folder / "admin", state_file=path)


def test_a_drain_that_cannot_be_saved_takes_effect_with_a_warning(folder):
    (folder / "file").touch()
    with running(folder, state="file/state.json") as daemon:
        assert "a restart will forget" in call(folder / "admin", "drain", server="s2")
        assert states(daemon)["s2"] == "draining"


@pytest.mark.parametrize("policy", ["power-of-k", "round-robin"])
def test_following_a_rack_keeps_servers_out_with_the_same_program_or_a_new_one(folder, policy):
    with running(folder) as daemon:
        call(folder / "admin", "drain", server="s2")
        call(folder / "admin", "remove", server="s3")
        assert daemon.follow(load_rack(servers=3, policy=policy, **PATIENT))["applied"]
        assert daemon.status()["policy"] == policy
        assert states(daemon)["s2"] == "draining"
        assert states(daemon).get("s3", "leaving") == "leaving"


def test_health_checks_go_on_while_a_new_program_is_compiled(folder):
    keys = {"timing": {"heartbeat": "10ms", "dead_after": "1s"}, "health": {"fail_open": False}}
    with running(folder, **keys) as daemon:

        def compile_until_all_are_dead():
            wait_for(lambda: set(states(daemon).values()) == {"down"})

        daemon.follow(load_rack(servers=3, policy="random", **keys), compile_until_all_are_dead)
        assert set(states(daemon).values()) == {"down"}


def test_the_old_rack_is_still_served_if_the_new_program_does_not_load(folder):
    class LoadsOnce(LocalDevice):
        def load(self, program):
            if self.pipeline:
                raise RackSchedError("too large")
            super().load(program)

    with running(folder, LoadsOnce) as daemon:
        with pytest.raises(RackSchedError, match="too large"):
            daemon.follow(load_rack(servers=3, policy="random"))
        call(folder / "admin", "drain", server="s1")
        assert (daemon.status()["policy"], states(daemon)["s1"]) == ("power-of-k", "draining")


@pytest.mark.parametrize(
    ("counts", "has_stopped"),
    [([7] * 13, True), ([7] * 12 + [8] * 12, False), ([None] * 50, False)],
)
def test_a_standby_takes_over_only_once_the_keepalives_have_stood_still(counts, has_stopped):
    watch = PrimaryWatch()
    assert any(watch.has_stopped(count) for count in counts) == has_stopped


def test_a_signal_never_breaks_into_a_call_to_the_switch(tmp_path):
    events = []

    class Interrupted(LocalDevice):
        def load(self, program):
            os.kill(os.getpid(), signal.SIGUSR1)
            super().load(program)
            events.append("loaded")

        def close(self):
            events.append("closed")

    before = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            Daemon(load_rack(servers=2), Interrupted, tmp_path / "admin").run(wait=False)
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert events == ["loaded", "closed"]


@pytest.mark.timeout(60, method="thread")
def test_a_signal_that_another_thread_takes_is_still_handled(folder):
    def signal_this_thread():
        signal.pthread_kill(threading.get_ident(), signal.SIGHUP)

    rack = load_rack(servers=3, **PATIENT)
    daemon = Daemon(rack, LocalDevice, folder / "admin", on_ready=signal_this_thread)
    heard = []

    def stop(number, _):
        heard.append(number)
        daemon.stop()

    before = signal.signal(signal.SIGHUP, stop)
    try:
        daemon.run(wait=False)
    finally:
        signal.signal(signal.SIGHUP, before)
    assert heard == [signal.SIGHUP]
