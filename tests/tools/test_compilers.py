"""The generated programs, through the real compilers."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from racksched import InputError, load_rack
from racksched.codegen.compilers import compile_program
from racksched.codegen.generate import ENTRY_FILE, generate
from racksched.codegen.resources import read_resources
from racksched.controller.connect import build_for_bmv2, build_for_builtin
from racksched.model.rack import POLICIES
from racksched.switches.p4info import KINDS, outline
from racksched.switches.pipeline import Pipeline
from tests.support.embedded import RACK_FILE, router_with_scheduler
from tests.support.stock import DNS, HOST, WEB
from tests.support.tools import (
    ROOT,
    compile_cleanly,
    needs_p4c,
    needs_tofino,
    racksched,
    racksched_json,
)

CHIPS = ("tofino", "tofino2")
EVERYTHING = {
    "policy": "idle-first",
    "queues": ["short", "long"],
    "localities": ["near"],
    "services": ["store", {"name": "web", "protocol": "tcp"}],
}
FEATURES = {
    "queues, localities, services and tcp": EVERYTHING,
    "one-armed": {"deployment": "one-armed"},
    "minimum": {"tracking": "minimum"},
    "proactive": {"tracking": "proactive"},
    "policy file": {"policy": str(ROOT / "examples/last-idle.p4.j2")},
    "no bridging": {"switch": {"bridging": False}},
    "custom": {"custom_select": ROOT / "examples/threshold.p4.j2"},
}
UDP = {"name": "udp", "speaks": "udp", "l4_port": 123}
FLOWS = {
    "every protocol": {"services": [DNS, WEB, UDP, {"name": "own"}]},
    "dns on a host": HOST | {"services": [DNS]},
    "tcp by hash": {"services": [WEB], "policy": "hash"},
    "udp in turn on a host": HOST | {"services": [UDP], "policy": "round-robin"},
    "hand-backs on a host": HOST | {"policy": "idle-first"},
    "policy file": {"services": [DNS], "policy": str(ROOT / "examples/last-idle.p4.j2")},
}
DATAGRAMS = {
    "dns": {"services": [DNS]},
    "udp in turn": {"services": [UDP], "policy": "round-robin"},
}
CHIP_POLICIES = {
    "power-of-2": {},
    "power-of-4": {"k": 4},
    **{name: {"policy": name} for name in ("idle-first", "round-robin", "random", "hash")},
}
on_each_target = pytest.mark.parametrize(
    "target",
    [
        pytest.param("v1model", marks=needs_p4c),
        *(pytest.param(chip, marks=needs_tofino) for chip in CHIPS),
    ],
)


def compiled(target, **keys):
    return compile_cleanly(generate(load_rack(**{"servers": 8} | keys), target))


@needs_p4c
@pytest.mark.parametrize(
    "servers", [8, *(pytest.param(n, marks=pytest.mark.full) for n in (1, 2, 3, 32, 256))]
)
@pytest.mark.parametrize("policy", POLICIES)
def test_p4c_accepts_every_policy_without_a_warning(policy, servers):
    if (policy, servers) == ("shortest", 256):
        with pytest.raises(InputError, match="32 at most"):
            compiled("v1model", policy=policy, servers=servers)
    else:
        compiled("v1model", policy=policy, servers=servers)


@needs_p4c
@pytest.mark.parametrize("keys", [{}, EVERYTHING], ids=["default", "everything"])
def test_our_p4info_describes_the_program_as_p4cs_does(keys):
    program = generate(load_rack(servers=8, **keys))
    theirs, ours = build_for_bmv2(program)[0], build_for_builtin(program)[0]
    in_tables = {reference.id for table in theirs.tables for reference in table.action_refs}
    loose = {("actions", a.preamble.name) for a in theirs.actions if a.preamble.id not in in_tables}
    assert outline(ours) == {key: each for key, each in outline(theirs).items() if key not in loose}
    for kind in KINDS:
        aliases = {each.preamble.name: each.preamble.alias for each in getattr(theirs, kind)}
        mine = {each.preamble.name: each.preamble.alias for each in getattr(ours, kind)}
        assert mine == {name: aliases[name] for name in mine}


@pytest.mark.full
@on_each_target
@pytest.mark.parametrize("feature", FEATURES)
def test_every_feature_compiles(feature, target):
    compiled(target, **FEATURES[feature])


@needs_tofino
@pytest.mark.full
@pytest.mark.parametrize("chip", CHIPS)
@pytest.mark.parametrize(
    ("policy", "servers"),
    [
        *((p, n) for n in (8, 64) for p in CHIP_POLICIES),
        ("shortest", 8),
        ("least-outstanding", 32),
    ],
)
def test_every_policy_fits_the_chip(chip, policy, servers):
    result = compiled(chip, servers=servers, **CHIP_POLICIES.get(policy, {"policy": policy}))
    used, available = read_resources(result.folder, chip)["stages"]
    assert used <= available and (result.folder / f"out/pipe/{chip}.bin").stat().st_size > 0


@needs_p4c
@pytest.mark.full
@pytest.mark.parametrize("keys", FLOWS.values(), ids=FLOWS)
def test_p4c_accepts_programs_with_flows(keys):
    compiled("v1model", **keys)


@needs_tofino
@pytest.mark.full
@pytest.mark.parametrize("chip", CHIPS)
@pytest.mark.parametrize("keys", DATAGRAMS.values(), ids=DATAGRAMS)
def test_dns_and_short_datagrams_fit_the_chip(chip, keys):
    used, available = read_resources(compiled(chip, **keys).folder, chip)["stages"]
    assert used <= available


@pytest.mark.full
@on_each_target
def test_the_example_router_compiles_with_the_scheduler_inside(target):
    compile_cleanly(router_with_scheduler(load_rack(RACK_FILE), target))


@needs_tofino
@pytest.mark.full
@pytest.mark.parametrize("keys", [{}, DATAGRAMS["dns"]], ids=["default", "dns"])
def test_a_tofino_2m_takes_what_fits_its_twelve_stages(keys):
    result = compiled("tofino2", switch={"target": "tofino2", "stages": 12}, **keys)
    used, available = read_resources(result.folder, "tofino2m")["stages"]
    assert used <= available == 12


@needs_tofino
def test_the_default_program_takes_less_than_the_papers():
    resources = racksched_json("compile", "--servers", 8, "--target", "tofino")["resources"]
    assert resources["stages"]["used"] <= 8
    for name, paper in {
        "sram": 13.12,
        "match_crossbar": 9.96,
        "hash_bits": 12.5,
        "stateful_alus": 25,
    }.items():
        assert 0 < 100 * resources[name]["used"] / resources[name]["of"] < paper, name


@needs_tofino
@pytest.mark.parametrize("chip", CHIPS)
def test_every_name_that_the_controller_uses_is_in_the_compilers_schema(chip):
    """The controller is tested on the built-in switch's tables, so those must be the chip's."""
    program = generate(load_rack(servers=8, **EVERYTHING), chip)
    schema = json.loads((compile_program(program).folder / "out/bfrt.json").read_text())
    real = {table["name"].removeprefix("pipe."): table for table in schema["tables"]}
    state = Pipeline(program.files, ENTRY_FILE).state
    for name, table in ((n, t.info) for n, t in state.tables.items() if t.info.entries is None):
        assert [(key["name"], key["type"]["width"]) for key in real[name]["key"]] == list(
            table.keys
        )
        specs = {spec["name"]: spec["data"] for spec in real[name]["action_specs"]}
        for action in table.actions:
            assert [(f["name"], f["type"]["width"]) for f in specs[action.name]] == list(
                action.parameters
            )
    for name, register in state.registers.items():
        fields = [field["singleton"]["name"] for field in real[name]["data"]]
        assert fields == [f"{name}.{column or 'f1'}" for column in register.columns]
    for name, cells in state.counters.items():
        assert real[name]["size"] == len(cells)


@needs_tofino
def test_deploy_installs_a_bundle_where_run_switchd_looks(tmp_path):
    (install := tmp_path / "sde/install/share").mkdir(parents=True)
    racksched_json(
        "deploy", ROOT / "examples/tofino.yaml", "--servers", 8, "--bundle", tmp_path / "bundle"
    )
    path = f"{Path(os.environ.get('SDE_INSTALL', '/nonexistent'), 'bin')}:{os.environ['PATH']}"
    studio = {
        **os.environ,
        "PATH": path,
        "SDE": str(tmp_path / "sde"),
        "SDE_INSTALL": str(install.parent),
    }
    assert (
        "run_switchd.sh -p racksched" in racksched("deploy", tmp_path / "bundle", env=studio).stdout
    )
    conf = json.loads((install / "p4/targets/tofino/racksched.conf").read_text())
    (program,) = conf["p4_devices"][0]["p4_programs"]
    named = (
        program["bfrt-config"],
        *(program["p4_pipelines"][0][key] for key in ("context", "config")),
    )
    assert all(
        name.startswith("share/") and (install.parent / name).stat().st_size for name in named
    )
    if maker := shutil.which("p4c-gen-bfrt-conf", path=path):
        flags = f"--name racksched --device tofino --installdir {Path(named[0]).parent} --pipe pipe"
        subprocess.run([maker, *flags.split(), "--testdir", tmp_path], check=True)
        assert conf == json.loads((tmp_path / "racksched.conf").read_text())
