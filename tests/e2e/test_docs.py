"""The commands and snippets of the manual, run as they are shown."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from racksched import load_rack
from racksched.cli.main import COMMANDS, build_parser
from racksched.protocol import wire
from racksched.rackfile.schema import json_schema
from tests.support.tools import ROOT, needs_testbed, needs_tofino, needs_xdp
from tests.support.waiting import wait_for

PAGES = {path.name: path for path in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])}
QUICK = ("init", "generate", "doctor", "export", "deploy")


def blocks(language, pages=PAGES):
    pattern = rf"^```{language}\n(.*?)^```"
    return [b for page in pages for b in re.findall(pattern, PAGES[page].read_text(), re.S | re.M)]


def commands(pages=PAGES):
    lines = "".join(blocks("sh", pages)).replace("\\\n", "").splitlines()
    return [line for line in lines if line.startswith("racksched ")]


def marked(line):
    if line.split()[1] in QUICK:
        return line
    if "--switch xdp" in line:
        marks = [pytest.mark.full, pytest.mark.alone, needs_testbed, needs_xdp]
        return pytest.param(line, marks=marks)
    needs = needs_tofino if line.split()[1] == "compile" else needs_testbed
    return pytest.param(line, marks=[pytest.mark.full, needs])


def runnable(pages):
    """The commands that are marked "# on" need other machines, and `figures` takes too long.

    The tutorial's build on one another, so tests/experiments runs them as one script.
    """
    pages = [page for page in pages if page != "tutorial.md"]
    return [
        line for line in commands(pages) if "# on " not in line and line.split()[1] != "figures"
    ]


def session(page):
    """The commands of a page that start a rack, or use the one that is up."""
    lines = runnable([page])
    if page == "operations.md":
        return lines
    return [
        line for line in lines if line.split()[1] in ("up", "exec", "status", "server", "apply")
    ]


ALONE = {line for page in PAGES for line in runnable([page]) if line not in session(page)}
SESSIONS = [
    page if page == "operations.md" else pytest.param(page, marks=pytest.mark.full)
    for page in PAGES
    if session(page)
]


@pytest.fixture
def shell(tmp_path, tmp_path_factory):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    environment = {**os.environ, "PATH": path, "XDG_RUNTIME_DIR": str(tmp_path_factory.mktemp("x"))}
    return lambda line: subprocess.Popen(f"exec {line}", shell=True, cwd=tmp_path, env=environment)


def test_every_command_shown_is_understood():
    parser = build_parser(list(COMMANDS))
    for line in commands():
        assert parser.parse_args(shlex.split(re.split(" [>&#]", line)[0])[1:]).run, line


@pytest.mark.parametrize("line", [marked(line) for line in sorted(ALONE)])
def test_each_command_succeeds(shell, line):
    if "rack.yaml" in line.split() and line.split()[1] != "init":
        assert shell("racksched init").wait() == 0
    assert shell(line).wait() == 0


@needs_testbed
@pytest.mark.parametrize("page", SESSIONS)
def test_each_session_with_a_rack_succeeds(shell, page):
    first, *rest = session(page)
    with shell(first.removesuffix("&")) as up:
        try:
            wait_for(lambda: shell(rest[0]).wait() == 0)
            assert [shell(line).wait() for line in rest] == [0] * len(rest)
        finally:
            up.terminate()


def test_each_rack_file_loads(tmp_path):
    for text in blocks("yaml"):
        (path := tmp_path / "rack.yaml").write_text(text)
        assert load_rack(path).servers


@needs_testbed
@pytest.mark.parametrize("text", blocks("python") + blocks("jinja"), ids=lambda text: text[:24])
def test_each_snippet_runs_or_is_part_of_a_tested_example(shell, tmp_path, text):
    if not any(text in path.read_text() for path in ROOT.glob("examples/*.*")):
        (tmp_path / "test_snippet.py").write_text(text)
        runner = "pytest -q" if "def test_" in text else "python"
        assert shell(f"{runner} test_snippet.py").wait() == 0


def test_every_key_and_field_is_documented():
    def keys(schema):
        for name, inner in schema.get("properties", {}).items():
            yield from (name, *keys(inner))
        for inner in [*schema.get("anyOf", []), *filter(None, [schema.get("items")])]:
            yield from keys(inner)

    text = PAGES["rack-file.md"].read_text()
    assert [key for key in keys(json_schema()) if f"`{key}`" not in text] == []
    rows = re.findall(r"^\| (\d+)[-\d]* \| `(\w+)`", PAGES["wire-format.md"].read_text(), re.M)
    offsets = [sum(field.bits for field in wire.FIELDS[:n]) // 8 for n in range(len(wire.FIELDS))]
    assert rows == [(str(at), field.name) for at, field in zip(offsets, wire.FIELDS, strict=True)]


def test_every_link_leads_somewhere():
    for path in PAGES.values():
        for target in re.findall(r"\]\((?!http)([^)#]+)", path.read_text()):
            assert (path.parent / target).exists(), (path.name, target)


def test_the_tofino_page_says_what_a_switch_needs_beyond_open_p4studio():
    text = PAGES["tofino.md"].read_text()
    needs = ("board support package", "SerDes drivers", "Ubuntu 24.04", "has run on hardware")
    assert [each for each in needs if each not in text] == []
