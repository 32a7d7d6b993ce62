"""Finds the program that an earlier `racksched switch --keep` left attached.

Being attached is what keeps the program and its memory in the kernel. To open them again by their
IDs takes CAP_SYS_ADMIN, so where the BPF file system is mounted they are also pinned there, under
the program's ID. A service can then do without that capability.
"""

import os
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from racksched.switches.xdp import libbpf, netlink
from racksched.switches.xdp.handover import GATE, Labelled, read_label
from racksched.switches.xdp.netlink import Link
from racksched.switches.xdp.program import ENTRY

_BPF_FILES = Path("/sys/fs/bpf")


class Kept(NamedTuple):
    """The interfaces that still have the program, and the program unless its state is lost."""

    links: list[Link]
    program: Labelled | None


def _pins(name: str) -> Path:
    return _BPF_FILES / "racksched" / name


def pin(labelled: Labelled, attached: int) -> None:
    """Record that the program `attached`, which may be a gate, stands for `labelled`."""
    if os.path.ismount(_BPF_FILES):
        folder = _pins(labelled.name) / str(libbpf.program_info(attached).id)
        with suppress(OSError):  # it is pinned already, or must be found by its ID
            folder.mkdir(parents=True)
            libbpf.pin(labelled.program, folder / "program")
            libbpf.pin(labelled.memory, folder / "memory")


def unpin(name: str, but_for: int | None = None) -> None:
    """Remove a rack's pins, or all but those of the program `but_for`."""
    spared = None if but_for is None else str(libbpf.program_info(but_for).id)
    with suppress(OSError):
        for folder in _pins(name).iterdir():
            if folder.name != spared:
                shutil.rmtree(folder)
        _pins(name).rmdir()


def _open_pinned(name: str, number: int) -> Labelled | None:
    folder = _pins(name) / str(number)
    try:
        return read_label(*(libbpf.open_pinned(folder / part) for part in ("program", "memory")))
    except OSError:
        return None


def _open_by_id(program: int) -> Labelled | None:
    for memory in map(libbpf.open_map, libbpf.program_info(program).map_ids):
        if libbpf.map_info(memory).name.endswith(".bss"):
            return read_label(program, memory)
        os.close(memory)
    return None


def find(name: str, links: Iterable[Link]) -> Kept:
    """Look on every interface for the program of the rack called `name`."""
    holders, found = [], None
    for link in links:
        if not link.xdp_program or link.xdp_program < 0:
            continue
        labelled, is_gate = _open_pinned(name, link.xdp_program), False
        if not labelled:
            with suppress(OSError):
                program = libbpf.open_program(link.xdp_program)
                entry = libbpf.program_info(program).name
                # A process that died in the middle of a handover leaves a gate that leads nowhere.
                labelled, is_gate = _open_by_id(program) if entry == ENTRY else None, entry == GATE
                if not labelled:
                    os.close(program)
        if is_gate or (labelled and labelled.name == name):
            holders.append(link)
            found = labelled or found
    return Kept(holders, found)


def remove(name: str) -> list[Link]:
    """Detach and unload a rack's kept program, and return the interfaces that had it."""
    holders = find(name, netlink.links().values()).links
    for link in holders:
        netlink.set_xdp(link.index, None, link.xdp_mode or 0)
    unpin(name)
    return holders
