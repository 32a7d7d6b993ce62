import ast
import graphlib
import json
import subprocess
import sys

import pytest

from racksched import InputError
from racksched.cli.main import COMMANDS, build_parser, main
from tests.support.tools import ROOT, racksched, racksched_json


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("generate --servers 4 --k 9", "--k: k: 9 is out of range"),
        ("generate --servers 4 --k 5", "--k: k is 5, but the rack has 4 servers"),
        ("generate --servers four", "--servers: servers: 'four' is not a whole number"),
        ("generate", "give --servers 8"),
        ("generate nothing.yaml", "nothing.yaml: No such file"),
        ("generate .", "Is a directory"),
        ("generate --servers 4 --out /dev/null/p4", "cannot write"),
        ("generate --servers 4 --target tofino3", "invalid choice"),
        ("generate --servers 4 --polcy hash", "see `racksched generate --help`"),
        ("generate --servers 4 --polcy=hash", "'--polcy' (did you mean --policy?)"),
        ("generate --servers 4 --hand_backs 2", "did you mean --hand-backs?"),
        ("generate -servers 4", "did you mean --servers?"),
        ("run --servers 4 --dur 2", "did you mean --duration?"),
        ("agent --servers 2 --hots s1", "did you mean --host?"),
        ("drill --swich builtin loss", "did you mean --switch?"),
        ("--verison", "did you mean --version?"),
        ("generate --servers 4 --zzz", "unrecognized arguments: --zzz; see `racksched generate"),
        ("genrate", "did you mean 'generate'"),
        ("run --servers 4 --load lots", "--load: 'lots' is not a number"),
        ("run --servers 4 --workload exp(x)", "--workload: 'x' is not a duration"),
        ("run --servers 4 --time-scale 1 --duration 600", "shorten --duration"),
        ("drill reconfigure --servers 2", "needs 6 servers"),
        ("agent --servers 2 --host s3", "choose from s1, s2"),
        ("controller --servers 2 --target tofino", "needs switch.cpu_interface"),
    ],
)
def test_bad_input_gets_one_line_status_2_and_no_output(capsys, tmp_path, words, message):
    assert main(words.split()) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n"), list(tmp_path.iterdir())) == ("", 1, [])
    assert message in err


@pytest.mark.parametrize(
    ("words", "precious"),
    [
        ("sweep --servers 2 --workload times.csv --out times.png", "times.csv"),
        ("run --servers 2 --pcap notes", "notes"),
        (f"deploy {ROOT}/examples/tofino.yaml --bundle .", "rack.yaml"),
    ],
)
def test_a_file_of_another_kind_is_never_overwritten(capsys, tmp_path, words, precious):
    (tmp_path / precious).write_text("50\n60\n")
    assert main(words.split()) == 2 and " holds " in capsys.readouterr().err
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {precious: "50\n60\n"}


@pytest.mark.parametrize(
    ("key", "text", "message"),
    [
        ("custom_select: mine.py", "{{ 1 / 0 }}", "division by zero; fix the template"),
        ("traffic: [{driver: 'mine.py:f'}]", "raise SystemExit(0)", "failed to load: SystemExit"),
        ("traffic: [{driver: 'other.py:f'}]", "", "other.py: no such file"),
        ("traffic: [{driver: 'other.py:f'}]", "", "rack.yaml:2: "),
        ("traffic: [{driver: 'mine.py:f'}]", "\n\ndef f(:", "mine.py:3: failed to load: Syntax"),
        ("traffic: [{driver: 'mine.py:f'}]", "import json\njson.loads('')", "mine.py:2: failed"),
        ("traffic: [{driver: 'mine.py:cal'}]", "def call(): ...", "did you mean 'call'"),
        ("traffic: [{driver: 'mine.py:f'}]", "\ndef f(): ...", "mine.py:2: f cannot take its"),
        ("policy: \x07", "", "rack.yaml:2: holds control characters"),
        ("traffic: exp(x)", "", "'x' is not a duration"),
    ],
)
def test_a_mistake_in_what_a_rack_names_is_bad_input(capsys, tmp_path, key, text, message):
    (tmp_path / "mine.py").write_text(text)
    (tmp_path / "rack.yaml").write_text(f"servers: 2\n{key}\n")
    assert main(["generate" if "custom" in key else "run", "rack.yaml"]) == 2
    assert message in capsys.readouterr().err


def test_a_failed_write_leaves_the_old_output_as_it_was(tmp_path):
    (tmp_path / "p4/forward.p4").mkdir(parents=True)
    (tmp_path / "p4/headers.p4").write_text("mine")
    assert main(["generate", "--servers", "4"]) == 2
    assert sorted(path.name for path in (tmp_path / "p4").iterdir()) == ["forward.p4", "headers.p4"]
    assert (tmp_path / "p4/headers.p4").read_text() == "mine"


def test_an_error_under_json_is_still_one_object(capsys):
    assert main(["status", "--name", "nothing-is-called-this", "--json"]) == 1
    assert "racksched up" in json.loads(capsys.readouterr().out)["error"]


def test_bmv2_never_falls_back(capsys, monkeypatch):
    monkeypatch.setattr("racksched.testbed.switches.has_bmv2", lambda: False)
    monkeypatch.setattr("racksched.testbed.testbed.check_machine", lambda: None)
    assert main(["run", "--servers", "2", "--switch", "bmv2"]) == 1
    assert "needs simple_switch_grpc" in capsys.readouterr().err


def test_init_writes_a_rack_that_generates_and_overwrites_nothing():
    assert [main(["init"]), main(["init"]), main(["generate", "rack.yaml"])] == [0, 2, 0]


def test_init_and_export_take_json(capsys):
    def said(*words):
        assert main(words) == 0
        return capsys.readouterr().out

    assert json.loads(said("init", "--json")) == {"format": 1, "path": "rack.yaml"}
    for what in ("wireshark", "zsh", "schema"):
        result = json.loads(said("export", what, "--json"))
        assert (result["what"], result["text"] + "\n") == (what, said("export", what))
    assert result["schema"] == json.loads(result["text"])


def test_a_command_on_a_running_rack_takes_its_time_scale(monkeypatch):
    def scale(*words):
        return build_parser(["client"]).parse_args(["client", *words]).time_scale

    monkeypatch.setenv("RACKSCHED_TIME_SCALE", "450")
    assert (scale(), scale("--time-scale", "3")) == (450, 3)
    monkeypatch.setenv("RACKSCHED_TIME_SCALE", "fast")
    with pytest.raises(InputError, match="RACKSCHED_TIME_SCALE: 'fast' is not a number"):
        scale()


def test_doctor_says_what_each_missing_piece_adds_and_where_it_is():
    pieces = racksched_json("doctor", env={"PATH": "/nonexistent"})["pieces"]
    assert pieces["BMv2"] == {
        "found": False,
        "adds": "the reference switch in the testbed",
        "remedy": "https://github.com/p4lang/behavioral-model",
    }


def test_completion_covers_every_command_and_is_valid_bash():
    script = racksched("export", "bash").stdout
    assert all(command in script for command in COMMANDS) and "--workload" in script
    subprocess.run(["bash", "-n"], input=script, text=True, check=True)


@pytest.mark.parametrize("words", [["--help"], ["generate", "--servers", "256"], ["run", "--help"]])
def test_generate_and_help_import_nothing_heavy(words):
    command = [sys.executable, "-X", "importtime", "-m", "racksched", *words]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    imported = {line.rpartition("|")[2].strip().partition(".")[0] for line in lines}
    assert "racksched" in imported
    assert not imported & {"scapy", "grpc", "numpy", "numba", "mininet", "rich", "matplotlib"}


def test_no_modules_import_each_other():
    package, imports = ROOT / "racksched", {}
    for path in [*package.glob("*.py"), *package.glob("*/**/*.py")]:
        name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        nodes = [n for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.ImportFrom)]
        imports[name] = {(n.module, f"{n.module}.{a.name}") for n in nodes for a in n.names}
    for name, pairs in imports.items():
        imports[name] = {inner if inner in imports else outer for outer, inner in pairs}
    imports["racksched"] = set()  # it names the public API lazily
    assert "racksched.protocol.wire" in imports["racksched.client.api"]
    graphlib.TopologicalSorter(imports).prepare()
