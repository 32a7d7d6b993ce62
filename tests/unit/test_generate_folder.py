import os
import shutil

import pytest

from racksched.cli.main import main
from tests.support.tools import ROOT, in_full, racksched

MINE = "// My own program.\n"


def generate(folder, *flags):
    return main(["generate", "--servers", "4", "--out", str(folder), *flags])


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("headers.p4", []),
        ("parser.p4", []),
        ("racksched.p4", []),
        pytest.param("switch.bpf.c", ["--target", "xdp"], marks=pytest.mark.full),
        ("Makefile", ["--tutorials"]),
        ("topology.json", ["--tutorials"]),
        ("include/headers.p4", ["--tutorials"]),
    ],
)
def test_a_users_own_file_is_replaced_only_by_force(tmp_path, capsys, name, flags):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text(MINE)
    assert generate(tmp_path, *flags) == 2
    assert contents(tmp_path) == {tmp_path / name: MINE.encode()}
    assert name in capsys.readouterr().err
    assert generate(tmp_path, *flags, "--force") == 0
    assert (tmp_path / name).read_text() != MINE


@pytest.mark.parametrize("name", ["tree.p4", "headers.p4"])
def test_a_users_own_file_is_safe_in_a_folder_of_ours_too(tmp_path, name):
    assert generate(tmp_path) == 0
    (tmp_path / name).write_text(MINE)
    assert generate(tmp_path, "--policy", "least-outstanding") == 2
    assert (tmp_path / name).read_text() == MINE


@pytest.mark.parametrize("flags", [[], ["--tutorials"], *in_full(["--target", "xdp"])])
def test_our_own_folder_is_rewritten_whatever_earlier_policies_left_there(tmp_path, flags):
    for policy in ("least-outstanding", "idle-first", "hash", "least-outstanding"):
        assert generate(tmp_path, "--policy", policy, "--workers", str(len(policy)), *flags) == 0
    assert "least-outstanding" in (tmp_path / "racksched.p4").read_text()


def test_a_folder_that_the_first_release_made_is_rewritten(tmp_path):
    shutil.copytree(ROOT / "tests/released/made/30beb48/bundle/p4", tmp_path, dirs_exist_ok=True)
    # This policy needs no load_table.p4, so the old one stays until the next command.
    assert generate(tmp_path, "--policy", "hash") == 0
    assert generate(tmp_path) == 0
    assert "RackSched for v1model: power-of-k" in (tmp_path / "racksched.p4").read_text()


def test_the_program_is_the_same_whatever_state_the_cache_is_in(tmp_path):
    def generated_with(cache):
        environment = os.environ | {"XDG_CACHE_HOME": str(cache)}
        racksched("generate", "--servers", 4, "--out", out, env=environment, check=True)
        return contents(out)

    out, cache, not_a_folder = tmp_path / "out", tmp_path / "cache", tmp_path / "file"
    not_a_folder.touch()
    without = generated_with(not_a_folder)
    assert generated_with(cache) == generated_with(cache) == without
    kept = list(cache.glob("racksched/*/template.code"))
    assert kept
    for each in kept:
        each.write_bytes(each.read_bytes()[:100])
    assert generated_with(cache) == without
