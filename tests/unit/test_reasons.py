"""What an operator is told of a rack in trouble."""

import pytest
from prometheus_client import CollectorRegistry

from racksched.base.localrpc import RpcServer, runtime_folder
from racksched.cli.main import main
from racksched.controller.daemon import Daemon
from racksched.controller.metrics import StatusCollector
from racksched.layers import PacketType
from tests.support.virtual_rack import REFUSED, VirtualRack


@pytest.fixture
def rack(tmp_path_factory, monkeypatch):
    """With its controller answering the command line."""
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(tmp_path_factory.mktemp("run")))
    monkeypatch.setenv("COLUMNS", "120")
    rack, path = VirtualRack(), runtime_folder("rack") / "controller.sock"
    daemon = Daemon(rack.rack, None, path)
    daemon._controller = rack.controller
    with RpcServer(path, daemon._answer):
        yield rack


def test_status_and_metrics_say_why_and_count_by_reason(rack, capsys):
    rack.servers["s2"].failure_share = 1
    failed = sum(call.server == "s2" for call in rack.run(2, 80))
    for status, kind in ((REFUSED, PacketType.REPLY), (3, PacketType.REPLY), (4, 5), (0, 5)):
        rack.switch.reply("s2", 1, kind, status=status)
    rack.switch.request(1, version=2)
    results = {"served": 0, "failed": failed, "refused": 1, "expired": 1, "handed_back": 0}
    assert (rack.status("results")["s2"], rack.status("requests")["s2"]) == (results, failed)

    assert main(["status"]) == 0
    shown = capsys.readouterr().out
    assert "failing, retry in" in shown and "1 invalid requests" in shown
    registry = CollectorRegistry()
    registry.register(StatusCollector(rack.controller.status))
    for name, labels in {
        "server_reason": {"server": "s2", "reason": "failing"},
        "server_state": {"server": "s2", "state": "ejected"},
        "server_results_total": {"server": "s2", "result": "refused"},
        "server_ejections_total": {"server": "s2"},
        "server_share": {"server": "s1"},
        "drops_total": {"reason": "rejected"},
    }.items():
        assert registry.get_sample_value(f"racksched_{name}", labels) == 1, name


def test_status_says_that_the_rack_is_failing_open(rack, capsys):
    rack.heartbeats_pass = False
    rack.run(1)
    assert main(["status"]) == 0 and "Failing open" in capsys.readouterr().out


def test_drain_waits_until_the_server_is_empty(rack, capsys):
    server = rack.switch.request(7)
    drain = ["server", "drain", server, "--wait"]
    assert main([*drain, "--timeout", "1e-9"]) == 1
    assert "still holds requests" in capsys.readouterr().err
    rack.switch.reply(server, 7, load=1)  # another of its requests has no slot
    assert main([*drain, "--timeout", "1e-9"]) == 1
    rack.switch.report(server, 0)
    assert main(drain) == 0 and "holds no requests" in capsys.readouterr().out


def test_drain_does_not_wait_for_a_dead_server(rack):
    server = rack.switch.request(7)
    rack.controller.drain(server)
    rack.servers[server].is_up = False
    rack.run(1)
    assert main(["server", "drain", server, "--wait"]) == 0


@pytest.mark.parametrize(
    "words", ["add s1 --wait", "drain s1 --timeout 3", "drain s1 --wait --timeout 0"]
)
def test_flags_that_make_no_sense_together_change_nothing(rack, words):
    assert main(["server", *words.split()]) == 2 and rack.out() == {}
