"""Runs either the first release's code or today's, each in processes of its own."""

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

COMMIT = "30beb488e0781e17619772a7e17facd67a092ebe"
MADE = Path(__file__).with_name("made")
GIVEN = Path(__file__).with_name("given")
_RUN = "--switch builtin --duration 1 --load 0.3"
_MODEL = "--servers 2 --requests 3000"
# Each gives one JSON object, in a copy of `given`.
COMMANDS = {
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
}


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


def unpack(folder):
    """The release, from git's history; None where that is absent."""
    try:
        archive = subprocess.run(
            ["git", "-C", ROOT, "archive", COMMIT], capture_output=True, check=True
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
