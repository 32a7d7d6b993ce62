"""What each release wrote still opens, and what it printed is still printed."""

import csv
import json
import random
import shutil
from pathlib import Path

import pytest

from racksched import load_rack
from racksched.cli.main import build_parser, main
from racksched.deploy.bundle import open_bundle
from tests.released.names import public_names
from tests.released.release import GIVEN, RELEASES, SECOND, TODAY, operators_outputs
from tests.support.dataplane import BuiltinHarness
from tests.support.tools import needs_testbed

_ON_A_TESTBED = ("run", "run-trace", "demo", "drill")
_SLOW = (*_ON_A_TESTBED, "figures", "compare")
_TABLES = {
    "sweep": ["sweep.csv"],
    "figures": ["equal.csv", "equal-max-load.csv"],
    "compare": ["compare.csv"],
    "simulate-trace": ["simulated-trace.csv"],
    "run-trace": ["run-trace.csv"],
}
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.commit)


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
    """The attributes of `new` that are keys of `old`, as a program would read them."""
    if isinstance(old, dict):
        return {key: as_far_as(old[key], getattr(new, key)) for key in old}
    if isinstance(old, list):
        return [as_far_as(*pair) for pair in zip(old, new, strict=True)]
    return new


def test_a_key_that_goes_or_changes_its_kind_is_noticed():
    old = {"a": 1, "b": [{"c": None}], "d": "text"}
    assert lost(old, old | {"a": 2.5, "e": 1}) == set()
    assert {path for path, _ in lost(old, {"b": [{}], "d": 1})} == {".a", ".b[].c", ".d"}


@each_release
def test_a_rack_file_means_what_it_meant(release):
    for name, model in release.recorded("models").items():
        rack = load_rack(release.made / name if name == "rack.yaml" else GIVEN / name)
        assert as_far_as(model, rack) == model, name


@each_release
def test_a_bundle_opens_with_its_flags_and_workload(release, capsys):
    rack = open_bundle(release.made / "bundle").rack
    assert (rack.k, rack.switch.target, rack.traffic[0].workload.mean_us) == (3, "tofino", 449.75)
    assert main(["deploy", str(release.made / "bundle"), "--dry-run", "--json"]) == 0
    assert lost(release.recorded("outputs")["deploy"], json.loads(capsys.readouterr().out)) == set()


def test_a_bundle_opens_with_its_policy_file():
    deployment = open_bundle(SECOND.made / "policy-bundle")
    assert deployment.rack.policy == "last-idle"
    assert any("remember" in text for text in deployment.program.files.values())


def test_a_policy_file_still_chooses_as_it_did():
    switch = BuiltinHarness(load_rack(servers=8, policy=GIVEN / "last-idle.p4.j2"), "v1model")
    for request, server in enumerate(("s3", "s7", "s1")):
        switch.report(server, 0)
        assert switch.request(request) == server


@pytest.mark.parametrize("target", ["v1model", "tofino", "xdp"])
@pytest.mark.parametrize("key", ["policy: last-idle.p4.j2", "custom_select: threshold.p4.j2"])
def test_a_policy_file_still_generates(folder, key, target):
    (folder / "own.yaml").write_text(f"servers: 4\n{key}\n")
    assert main(["generate", "own.yaml", "--target", target, "--out", "p4"]) == 0


@each_release
def test_every_flag_and_choice_is_still_taken(release):
    recorded = release.recorded("flags")
    commands = build_parser(list(recorded))._subparsers._group_actions[0].choices
    for name, flags in recorded.items():
        for flag, choices in flags.items():
            offered = commands[name]._option_string_actions[flag].choices
            assert offered is None or set(choices) <= set(offered), (name, flag)


def takes_the_same_calls(old, new):
    """Whether every call that suited the `old` parameters suits the `new` ones."""
    positional = [name for name, kind, _ in old if kind.startswith("POSITIONAL")]
    required = {name for name, _, is_required in old if is_required}
    return (
        [name for name, kind, _ in new if kind.startswith("POSITIONAL")][: len(positional)]
        == positional
        and {name for name, _, _ in old} <= {name for name, _, _ in new}
        and {name for name, _, is_required in new if is_required} <= required
    )


@each_release
def test_every_public_name_still_imports_and_takes_its_arguments(release):
    today = public_names()
    for name, old in release.recorded("names").items():
        if isinstance(old, list):
            assert takes_the_same_calls(old, today[name]), name
        else:
            assert today[name] == old, name


def _marked(name):
    marks = [pytest.mark.full] if name in _SLOW else []
    if name in _ON_A_TESTBED:
        marks.append(needs_testbed)
    return pytest.param(name, marks=marks)


def headings(table):
    return next(csv.reader(table.read_text().splitlines()))


@pytest.mark.parametrize("name", [_marked(name) for name in RELEASES[-1].commands])
def test_a_command_gives_every_key_and_column_that_it_gave(capsys, folder, name):
    words = RELEASES[-1].commands[name]
    if name in _ON_A_TESTBED:
        output = TODAY.json(words, folder)
    else:
        main([*words.split(), "--json"])
        output = json.loads(capsys.readouterr().out)
    for release in RELEASES:
        if name in release.commands:
            assert lost(release.recorded("outputs")[name], output) == set()
            for table in _TABLES.get(name, ()):
                old = headings(release.made / table)
                assert headings(folder / table)[: len(old)] == old
    assert output["format"] == 1


@each_release
def test_a_sweep_may_replace_the_table_of_an_old_one(release, folder):
    shutil.copy(release.made / "sweep.csv", folder)
    assert main(release.commands["sweep"].replace("random", "hash").split()) == 0
    assert "hash" in (folder / "sweep.csv").read_text()


@pytest.mark.parametrize("trace", ["simulated-trace.csv", "run-trace.csv"])
def test_an_old_trace_may_be_replaced(folder, trace):
    old = Path(shutil.copy(SECOND.made / trace, folder / "simulated-trace.csv"))
    assert main(SECOND.commands["simulate-trace"].split()) == 0
    assert len(old.read_text().splitlines()) > 1000


@pytest.mark.parametrize("trace", ["simulated-trace.csv", "run-trace.csv"])
def test_an_old_trace_replays_with_its_own_times(trace):
    rows = list(csv.DictReader((SECOND.made / trace).read_text().splitlines()))
    rack = load_rack(servers=2, traffic=[{"arrivals": str(SECOND.made / trace)}])
    [traffic] = rack.traffic
    replayed = list(traffic.arrivals.draw(rack.arrival_rate(traffic), random.Random(1)))
    rows.sort(key=lambda row: float(row["start_us"]))
    assert [each.service_us for each in replayed] == [float(row["service_us"]) for row in rows]
    span = float(rows[-1]["start_us"]) - float(rows[0]["start_us"])
    assert replayed[-1].time_us - replayed[0].time_us == pytest.approx(span)


def test_generate_rewrites_a_folder_that_an_old_generate_made(folder):
    shutil.copytree(SECOND.made / "p4", folder / "p4")
    assert main(["generate", "--servers", "3", "--policy", "hash", "--out", "p4"]) == 0
    assert "hash" in (folder / "p4/racksched.p4").read_text()


@pytest.mark.full
@needs_testbed
def test_an_operators_commands_give_every_key_that_they_gave(folder):
    for name, output in operators_outputs(TODAY, folder).items():
        for release in RELEASES:
            assert lost(release.recorded("outputs")[name], output) == set(), name
