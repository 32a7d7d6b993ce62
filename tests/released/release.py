"""Runs either a release's code or today's, each in processes of its own."""

import json
import os
import secrets
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from tests.support.tools import ROOT
from tests.support.waiting import wait_for

HERE = Path(__file__).parent
GIVEN = HERE / "given"
_RUN = "--switch builtin --duration 1 --load 0.3"
_MODEL = "--servers 2 --requests 3000"


@dataclass(frozen=True)
class Release:
    """A released commit, and what it was asked to do in a copy of `given`."""

    commit: str
    racks: tuple[str, ...]
    commands: dict[str, str]  # each prints one JSON object

    @property
    def made(self):
        """The folder of what it wrote, which `record.py` filled."""
        return HERE / "made" / self.commit

    def recorded(self, name):
        return json.loads((self.made / f"{name}.json").read_text())


FIRST = Release(
    "30beb48",
    ("every-key.yaml", "one-armed.yaml", "tofino.yaml"),
    {
        "generate": "generate every-key.yaml",
        "doctor": "doctor",
        "deploy": "deploy tofino.yaml --k 3 --bundle bundle",
        "error": "generate --servers 0",
        "simulate": f"simulate {_MODEL}",
        "max-load": f"simulate {_MODEL} --find-max-load",
        "sweep": f"sweep {_MODEL} --policies random --loads 0.5 --jobs 1 --out sweep.svg",
        "figures": "figures equal --requests 1000 --jobs 1 --format svg --out .",
        "run": f"run --servers 2 {_RUN}",
        "demo": f"demo --servers 2 {_RUN}",
        "drill": "drill loss --servers 2 --switch builtin --duration 6 --load 0.3",
    },
)
SECOND = Release(
    "217ba83",
    (*FIRST.racks, "more-keys.yaml", "loopback.yaml"),
    FIRST.commands
    | {
        "policy-bundle": "deploy tofino.yaml --policy last-idle.p4.j2 --bundle policy-bundle",
        "simulate-trace": f"simulate {_MODEL} --trace simulated-trace.csv",
        "run-trace": f"run --servers 2 {_RUN} --time-scale 600 --trace run-trace.csv",
        "compare": f"compare {_MODEL} --policies random --jobs 1 --out compare.svg",
        "generate-out": "generate --servers 2 --out p4",
    },
)
RELEASES = (FIRST, SECOND)


@dataclass(frozen=True)
class Code:
    root: Path

    def python(self, *words):
        return ["env", f"PYTHONPATH={self.root}", sys.executable, "-P", *map(str, words)]

    def command(self, words):
        return self.python("-m", "racksched", *words.split())

    def json(self, words, folder):
        return json_from(self.command(f"{words} --json"), folder)


TODAY = Code(ROOT)


def unpack(folder, release=FIRST):
    """The release, from git's history; None where that is absent."""
    try:
        archive = subprocess.run(
            ["git", "-C", ROOT, "archive", release.commit], capture_output=True, check=True
        )
    except (OSError, subprocess.CalledProcessError):
        return None
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return Code(folder)


def json_from(command, folder):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=600)
    assert done.stdout, done.stderr
    return json.loads(done.stdout)


@contextmanager
def running(command, **options):
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def rack_up(code, flags):
    """Yields the rack's name, and what `up` printed."""
    name = f"released-{os.getpid()}-{secrets.token_hex(2)}"
    with running(code.command(f"up --switch builtin --name {name} --json {flags}")) as up:
        yield name, json.loads("".join(iter(up.stdout.readline, "}\n")) + "}")


def wait_for_servers(code, name):
    def heard():
        servers = code.json(f"status --name {name}", ROOT)["servers"]
        return all(each["heard"] and each["state"] != "down" for each in servers)

    wait_for(heard)


def operators_outputs(code, folder):
    """The JSON of the commands that need a rack to be up."""
    (folder / "two.yaml").write_text("servers: 2\n")
    with rack_up(code, str(folder / "two.yaml")) as (name, up):
        client = code.command("client two.yaml --duration 1 --load 0.3 --json")
        return {
            "up": up,
            "client": json_from([*code.command(f"exec --name {name} c1"), *client], folder),
            "status": code.json(f"status --name {name}", folder),
            "server": code.json(f"server drain s2 --name {name}", folder),
            "apply": code.json(f"apply two.yaml --dry-run --name {name}", folder),
        }
