import json
import os

import pytest

from racksched import InputError, load_rack
from racksched.deploy.bundle import load_file, open_bundle
from racksched.deploy.studio import Deployment
from racksched.switches.pipeline import Pipeline
from tests.support.dataplane import BuiltinHarness
from tests.support.tools import ROOT, racksched, racksched_json

RACK = ROOT / "examples/tofino.yaml"
NO_STUDIO = {key: value for key, value in os.environ.items() if not key.startswith("SDE")}


def test_a_dry_run_prints_each_step_and_needs_no_studio():
    done = racksched("deploy", RACK, "--dry-run", env=NO_STUDIO)
    assert done.returncode == 0 and "share/p4/targets/tofino/racksched.conf" in done.stdout


def test_a_missing_sde_is_one_clear_line():
    done = racksched("deploy", RACK, env=NO_STUDIO)
    assert (done.returncode, done.stdout) == (1, "") and done.stderr.startswith("$SDE is not set")


def test_a_failed_compile_installs_nothing(tmp_path):
    (tmp_path / "install/share").mkdir(parents=True)
    (compiler := tmp_path / "bf-p4c").write_text(
        "#!/bin/sh\necho '0 errors, 2 warnings generated.'; echo 'error: no room'; exit 1\n"
    )
    compiler.chmod(0o755)
    studio = {"SDE": str(tmp_path), "PATH": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path)}
    done = racksched("deploy", RACK, env=studio | {"SDE_INSTALL": str(tmp_path / "install")})
    assert (done.returncode, done.stderr) == (1, "bf-p4c refused the program: error: no room\n")
    assert list((tmp_path / "install/share").iterdir()) == []
    assert list((tmp_path / "racksched").glob("*/*.p4")) == []


@pytest.mark.parametrize(
    ("port", "problem"),
    [
        ("99", "s2 has port 99, which no tofino has"),
        ("3/1", "100G takes 4 channels"),
        ("3, speed: 10G", "10G cannot have fec rs"),
        ("3, speed: 400G", "a tofino has no 400G"),
        ("3, speed: 1G, fec: none", "only a tofino's CPU connector has 1G"),
        ("3, lanes: 2", "100G cannot have 2 lanes"),
        ("1/2, speed: 25G", "both need channel 2"),
    ],
)
def test_a_port_that_the_driver_would_refuse_is_refused(tmp_path, port, problem):
    text = RACK.read_text().replace("port: 3,", f"port: {port},")
    (path := tmp_path / "rack.yaml").write_text(text)
    done = racksched("deploy", path, "--dry-run")
    assert done.returncode == 2 and problem in done.stderr


def test_a_bundle_keeps_the_flags_and_the_files_that_the_rack_names(tmp_path):
    (tmp_path / "times.csv").write_text("50\n500\n")
    (path := tmp_path / "mine.yaml").write_text(
        RACK.read_text() + "traffic: [{workload: times.csv}]"
    )
    racksched_json("deploy", path, "--k", 3, "--target", "tofino2", "--bundle", tmp_path / "out")
    opened = open_bundle(tmp_path / "out")
    assert (opened.rack.k, opened.rack.traffic[0].workload.times_us) == (3, (50, 500))
    assert opened.program.files == {p.name: p.read_text() for p in (tmp_path / "out/p4").iterdir()}


def test_a_bundle_keeps_a_file_of_arrivals(tmp_path):
    (tmp_path / "arrivals.csv").write_text("time_s\n0\n0.001\n0.002\n")
    (path := tmp_path / "mine.yaml").write_text(
        RACK.read_text() + "traffic: [{arrivals: arrivals.csv}]"
    )
    racksched_json("deploy", path, "--bundle", tmp_path / "out")
    assert open_bundle(tmp_path / "out").rack.traffic[0].arrivals.count == 3


def test_an_xdp_bundles_rack_file_is_read_with_the_bundles_flags(tmp_path):
    manifest = {"format": 1, "target": "xdp", "capacity": 5, "flags": {"policy": "round-robin"}}
    (tmp_path / "bundle.json").write_text(json.dumps(manifest))
    (tmp_path / "xdp").mkdir()
    (tmp_path / "rack.yaml").write_text("servers: 2")
    rack = load_file(tmp_path / "rack.yaml")
    assert (rack.policy, rack.spare_servers) == ("round-robin", 3)


def test_the_next_commands_give_a_parameter_by_its_own_flag():
    deployment = Deployment.of(load_rack(RACK), RACK, {"parameters.most_wait": "3", "k": "2"})
    assert f"controller {RACK} --parameter most_wait=3 --k 2 " in deployment.next_commands()[3]


def test_a_format_1_bundle_opens_and_a_later_one_asks_for_an_upgrade(tmp_path):
    (tmp_path / "rack.yaml").write_text("servers: 4\nswitch: {cpu_port: 0, cpu_interface: cpu0}")
    manifest = '{"format": %d, "made_by": "0.1.0", "target": "tofino2", "flags": {"k": "4"}}'
    (tmp_path / "bundle.json").write_text(manifest % 1)
    assert open_bundle(tmp_path).program.plan.candidates == 4
    (tmp_path / "bundle.json").write_text(manifest % 2)
    with pytest.raises(InputError, match="upgrade"):
        open_bundle(tmp_path)


def test_the_tutorials_layout_holds_the_controllers_own_entries(tmp_path):
    racksched_json("generate", "--servers", 3, "--tutorials", "--out", tmp_path)
    assert [path.name for path in tmp_path.glob("*.p4")] == ["racksched.p4"]
    files = {path.name: path.read_text().replace("include/", "") for path in tmp_path.rglob("*.p4")}
    tables = Pipeline(files, "racksched.p4").state.tables
    for entry in json.loads((tmp_path / "s1-runtime.json").read_text())["table_entries"]:
        table = tables[entry["table"]]
        key = [entry["match"][name] for name, _ in table.info.keys]
        place = [action.name for action in table.info.actions].index(entry["action_name"])
        values = (entry["action_params"][name] for name, _ in table.info.actions[place].parameters)
        table.put(tuple(key[0] if table.info.is_lpm else key), (place, *values))
    assert tables == BuiltinHarness(load_rack(servers=3)).device.pipeline.state.tables
    assert ["h4", "s1-p1"] in json.loads((tmp_path / "topology.json").read_text())["links"]


def test_deploying_another_program_leaves_the_running_ones_files_alone():
    """A running switch reads its schema from disk whenever it is asked."""
    racks = load_rack(RACK), load_rack(RACK, k=3)
    one, other = (set(Deployment.of(rack, RACK, {}).steps(dry_run=True)[2:]) for rack in racks)
    assert [step.rpartition("/")[2] for step in one & other] == ["racksched.conf"]


def test_a_tofino_2m_is_compiled_for_and_held_to_its_12_stages():
    switch = {"target": "tofino2", "stages": 12, "cpu_interface": "cpu0"}
    steps = Deployment.of(load_rack(servers=4, switch=switch), RACK, {}).steps(dry_run=True)
    assert "--target tofino2m" in steps[1]
    with pytest.raises(InputError, match="a tofino2m has 12"):
        Deployment.of(load_rack(servers=4, switch=switch, req_table={"stages": 8}), RACK, {})


@pytest.mark.parametrize(
    ("text", "problem"),
    [('{\n"format": 1,,', "2: Expecting"), ('{"format": 1,\n"target": 5}', "2: target must be")],
)
def test_a_broken_manifest_names_its_line(tmp_path, text, problem):
    (tmp_path / "bundle.json").write_text(text)
    with pytest.raises(InputError, match=f"bundle.json:{problem}"):
        open_bundle(tmp_path)
