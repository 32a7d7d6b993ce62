"""What the first release wrote still opens, and what it printed is still printed."""

import csv
import json
import shutil
from dataclasses import asdict

import pytest

from racksched import load_rack
from racksched.cli.main import build_parser, main
from tests.released.release import COMMANDS, GIVEN, MADE, TODAY, operators_outputs
from tests.support.tools import needs_testbed

OUTPUTS, MODELS, FLAGS = (
    json.loads((MADE / f"{name}.json").read_text()) for name in ("outputs", "models", "flags")
)
_ON_A_TESTBED = ("run", "demo", "drill")
_TABLES = {"sweep": ["sweep.csv"], "figures": ["equal.csv", "equal-max-load.csv"]}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    shutil.copytree(GIVEN, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    return tmp_path


def kinds(value, path=""):
    """Every key, by its path, with the kind of its value."""
    if isinstance(value, dict):
        return {kind for key, item in value.items() for kind in kinds(item, f"{path}.{key}")}
    if isinstance(value, list):
        records = (item for item in value if isinstance(item, dict | list))
        return {(path, "list"), *(kind for item in records for kind in kinds(item, f"{path}[]"))}
    return {(path, "number" if type(value) in (int, float) else type(value).__name__)}


def lost(old, new):
    """Where a figure may be null, only its key has to be there."""
    now = kinds(new)
    paths = {path for path, _ in now}
    return {
        (path, kind)
        for path, kind in kinds(old) - now
        if (path, "NoneType") not in now and not (kind == "NoneType" and path in paths)
    }


def as_far_as(old, new):
    """`new`, less the keys that `old` does not have."""
    if isinstance(old, dict):
        return {key: as_far_as(old[key], new[key]) for key in old}
    if isinstance(old, list):
        return [as_far_as(*pair) for pair in zip(old, new, strict=True)]
    return new


def test_a_key_that_goes_or_changes_its_kind_is_noticed():
    old = {"a": 1, "b": [{"c": None}], "d": "text"}
    assert lost(old, old | {"a": 2.5, "e": 1}) == set()
    assert {path for path, _ in lost(old, {"b": [{}], "d": 1})} == {".a", ".b[].c", ".d"}


@pytest.mark.parametrize("name", MODELS)
def test_a_rack_file_means_what_it_meant(name):
    rack = load_rack(MADE / name if name == "rack.yaml" else GIVEN / name)
    assert as_far_as(MODELS[name], asdict(rack)) == MODELS[name]


def test_a_bundle_opens_with_its_flags_and_workload(capsys):
    from racksched.deploy.bundle import open_bundle

    rack = open_bundle(MADE / "bundle").rack
    assert (rack.k, rack.switch.target, rack.traffic[0].workload.mean_us) == (3, "tofino", 449.75)
    assert main(["deploy", str(MADE / "bundle"), "--dry-run", "--json"]) == 0
    assert lost(OUTPUTS["deploy"], json.loads(capsys.readouterr().out)) == set()


def test_every_flag_and_choice_is_still_taken():
    commands = build_parser(list(FLAGS))._subparsers._group_actions[0].choices
    for name, flags in FLAGS.items():
        for flag, choices in flags.items():
            offered = commands[name]._option_string_actions[flag].choices
            assert offered is None or set(choices) <= set(offered), (name, flag)


def _marked(name):
    marks = [pytest.mark.full] * (name in ("run", "demo", "drill", "figures"))
    return pytest.param(name, marks=marks + [needs_testbed] * (name in _ON_A_TESTBED))


@pytest.mark.parametrize("name", [_marked(name) for name in COMMANDS])
def test_a_command_gives_every_key_and_column_that_it_gave(capsys, folder, name):
    if name in _ON_A_TESTBED:
        output = TODAY.json(COMMANDS[name], folder)
    else:
        main([*COMMANDS[name].split(), "--json"])
        output = json.loads(capsys.readouterr().out)
    assert lost(OUTPUTS[name], output) == set() and output["format"] == 1
    for table in _TABLES.get(name, ()):
        old, new = (next(csv.reader((d / table).read_text().splitlines())) for d in (MADE, folder))
        assert new[: len(old)] == old


def test_a_sweep_may_replace_the_table_of_an_old_one(folder):
    shutil.copy(MADE / "sweep.csv", folder)
    assert main(COMMANDS["sweep"].replace("random", "hash").split()) == 0
    assert "hash" in (folder / "sweep.csv").read_text()


@pytest.mark.full
@needs_testbed
def test_an_operators_commands_give_every_key_that_they_gave(folder):
    for name, output in operators_outputs(TODAY, folder).items():
        assert lost(OUTPUTS[name], output) == set(), name
