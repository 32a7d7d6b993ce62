"""Finds the program that an earlier `racksched switch --keep` left attached.

Being attached is what keeps the program and its memory in the kernel. To open them again by their
IDs takes CAP_SYS_ADMIN, so where the BPF file system is mounted they are also pinned there, under
the program's ID. A service can then do without that capability.

What is attached is nearly always the switch's program, which is `Labelled`: its memory begins with
its rack's name and the places of its registers. For a moment during a swap it is the gate instead,
the small program of handover.bpf.c that stands in front of the old one and the new.
"""

import os
import shutil
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

from racksched.switches.xdp import libbpf, netlink
from racksched.switches.xdp.handover import GATE, Labelled, is_gate_of, read_label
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


def _open_memory(program: int) -> int:
    """Open a program's global variables. Raises OSError."""
    for memory in map(libbpf.open_map, libbpf.program_info(program).map_ids):
        if libbpf.map_info(memory).name.endswith(".bss"):
            return memory
        os.close(memory)
    raise FileNotFoundError


def _identify(name: str, number: int) -> tuple[bool, Labelled | None]:
    """Whether the program with this ID is the named rack's, and its label if it has one."""
    if pinned := _open_pinned(name, number):
        return True, pinned
    with suppress(OSError), ExitStack() as opened:
        program = libbpf.open_program(number)
        opened.callback(os.close, program)
        memory = _open_memory(program)
        opened.callback(os.close, memory)
        entry = libbpf.program_info(program).name
        if entry == GATE:  # a process died in the middle of a handover, and the state is lost
            return is_gate_of(name, memory), None
        if entry == ENTRY and (labelled := read_label(program, memory)) and labelled.name == name:
            opened.pop_all()
            return True, labelled
    return False, None


def find(name: str, links: Iterable[Link]) -> Kept:
    """Look on every interface for the program of the rack called `name`."""
    holders, found = [], None
    for link in links:
        if link.xdp_program and link.xdp_program != netlink.SEVERAL_PROGRAMS:
            is_ours, labelled = _identify(name, link.xdp_program)
            if is_ours:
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
