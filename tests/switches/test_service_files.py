"""The systemd unit, the reserved ports, and the files that `deploy` may replace."""

import subprocess

import pytest

from racksched import load_rack
from racksched.deploy import reserved_ports
from racksched.deploy.bundle import write_bundle
from racksched.deploy.studio import Deployment
from racksched.deploy.systemd import unit_file
from racksched.errors import InputError, RackSchedError
from tests.support.tools import ROOT, needs_program

TOFINO = ROOT / "examples/tofino.yaml"


@needs_program("systemd-analyze", "systemd")
def test_systemd_takes_the_unit_whatever_the_rack_files_name(tmp_path):
    unit = unit_file(tmp_path / '100% "odd" $NAME.yaml', "dns", "0.0.0.0:9100")
    (path := tmp_path / "racksched-dns.service").write_text(unit)
    done = subprocess.run(["systemd-analyze", "verify", path], capture_output=True, text=True)
    assert done.returncode == 0 and path.name not in done.stderr, done.stderr
    assert '/100%% \\"odd\\" $$NAME.yaml" --keep --name dns --metrics 0.0.0.0:9100\n' in unit


def test_only_a_privileged_metrics_port_adds_a_capability(tmp_path):
    assert "CAP_NET_BIND_SERVICE" in unit_file(tmp_path, "rack", "[::1]:910")
    assert "CAP_NET_BIND_SERVICE" not in unit_file(tmp_path, "rack", "9100")


@pytest.fixture
def sysctl(tmp_path, monkeypatch):
    for name, text in (("_RESERVED", "80,1500-2500\n"), ("_EPHEMERAL", "32768\t60999\n")):
        (tmp_path / name).write_text(text)
        monkeypatch.setattr(reserved_ports, name, tmp_path / name)
    return tmp_path / "_RESERVED"


def test_the_operators_own_reserved_ports_outlast_ours(sysctl, tmp_path):
    for _ in range(2):  # as after a crash
        reserved_ports.reserve(range(2000, 3000), tmp_path)
    assert sysctl.read_text() == "80-80,1500-2999\n"
    reserved_ports.reserve(range(4000, 4100), tmp_path)
    assert sysctl.read_text() == "80-80,1500-2500,4000-4099\n"
    reserved_ports.release(tmp_path)
    assert sysctl.read_text() == "80-80,1500-2500\n"


def test_ports_that_cannot_be_reserved_matter_only_if_sockets_could_take_them(
    sysctl, tmp_path, monkeypatch
):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(type(sysctl), "write_text", refuse)
    reserved_ports.reserve(range(2000, 3000), tmp_path)
    with pytest.raises(RackSchedError, match="ip_local_reserved_ports=80-80,1500-2500,40000-40999"):
        reserved_ports.reserve(range(40000, 41000), tmp_path)


def test_a_bundle_is_not_written_over_another_tools_bundle_json(tmp_path):
    (tmp_path / "bundle.json").write_text('{"name": "mine"}')
    with pytest.raises(InputError, match="is no bundle"):
        write_bundle(Deployment.of(load_rack(TOFINO), TOFINO, {}), tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["bundle.json"]


def test_another_programs_configuration_in_p4_studio_is_not_replaced(tmp_path, monkeypatch):
    monkeypatch.setenv("SDE", str(tmp_path))
    monkeypatch.setenv("SDE_INSTALL", str(tmp_path))
    (conf := tmp_path / "share/p4/targets/tofino/racksched.conf").parent.mkdir(parents=True)
    conf.write_text('{"bfrt-config": "share/tofinopd/racksched/bf-rt.json"}')
    with pytest.raises(InputError, match="did not install"):
        Deployment.of(load_rack(TOFINO), TOFINO, {}).install()
