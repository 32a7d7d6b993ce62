"""Building and loading the XDP program, and the memory that it shares with the control plane."""

import pytest

from racksched import load_rack
from racksched.base.cbuild import cached_folder
from racksched.codegen.generate import ENTRY_FILE, generate
from racksched.compiler.back import memory
from racksched.compiler.back.layout import Layout
from racksched.compiler.lower import lower
from racksched.switches.xdp import program as xdp
from tests.compiler.programs import lowered
from tests.support.tools import needs_xdp

DAMAGE = {
    "emptied": lambda folder: (folder / "out/a.o").write_bytes(b""),
    "changed": lambda folder: (folder / "out/a.o").write_bytes(b"objecT"),
    "deleted": lambda folder: (folder / "out/a.o").unlink(),
    "all emptied": lambda folder: [p.write_bytes(b"") for p in folder.rglob("*") if p.is_file()],
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_folder_of_the_build_cache_is_built_again_once(tmp_path, monkeypatch, damage):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    builds = []

    def fill(folder):
        builds.append(folder)
        (folder / "out").mkdir()
        (folder / "out/a.o").write_bytes(b"object")

    DAMAGE[damage](cached_folder("same", fill))
    for _ in range(2):
        assert (cached_folder("same", fill) / "out/a.o").read_bytes() == b"object"
    assert len(builds) == 2 and len(list((tmp_path / "racksched").iterdir())) == 1


@needs_xdp
def test_the_slow_build_comes_with_the_reason_that_the_fast_one_failed(monkeypatch):
    program, whole = lowered("hdr.h.a = 7;", fields="bit<8> a;"), xdp.c_files
    assert xdp.XdpProgram(program).slow_because is None

    def spoiled(program, shortcuts=True, inlining=True):
        files = whole(program, shortcuts, inlining)
        return files | {xdp.MAIN_FILE: "#error planted"} if shortcuts else files

    monkeypatch.setattr(xdp, "c_files", spoiled)
    loaded = xdp.XdpProgram(program)
    assert "planted" in loaded.slow_because
    assert loaded.process(bytes(20), 1) == (0, b"\7" + bytes(19))


def test_a_barrier_stands_between_a_record_and_the_link_that_publishes_it(monkeypatch):
    program = lower(generate(load_rack(servers=2)).files, ENTRY_FILE)
    shared, at_barrier = bytearray(Layout(program).size), []
    state = memory.state_in(memoryview(shared), program, lambda: None)
    table, before = state.tables["RackSched.forward.deliver"], bytes(shared)
    monkeypatch.setattr(memory, "order_stores", lambda: at_barrier.append(bytes(shared)))
    table.put((1,), (0, *(1 for _ in table.info.actions[0].parameters)))

    def changed_words(old, new):
        return sum(old[at : at + 4] != new[at : at + 4] for at in range(0, len(old), 4))

    assert changed_words(before, at_barrier[0]) > 1
    assert changed_words(at_barrier[0], bytes(shared)) == 1
