"""Replaces a running program with another, and carries its registers across.

handover.bpf.c does the part that must fall between two packets. Each program has a label at the
start of its memory that says where its registers lie, so the old one may be another process's, or
another release's.
"""

import hashlib
import json
import mmap
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from racksched.compiler.back.layout import Layout
from racksched.switches.xdp import libbpf
from racksched.switches.xdp.program import (
    LABEL_SIZE,
    STATE_AT,
    XdpProgram,
    find_or_build,
    own_sources,
    wait_for_packets,
)

MAIN_FILE = "handover.bpf.c"
GATE = "p4_gate"
_LABEL_FORMAT = 1
# These have the values of their namesakes in handover.bpf.c.
_OLD, _COPYING, _NEW = range(3)
_LINE, _MAX_SPANS = 64, 4096
_PLAN, _SPAN = struct.Struct("32sII"), struct.Struct("III")
_ANY_FRAME = bytes(64)


class Place(NamedTuple):
    """Where a register lies in its program's memory, and what its cells hold."""

    offset: int
    size: int
    shape: str


@dataclass(frozen=True)
class Labelled:
    """A loaded program and its memory, as descriptors, with what its label says."""

    program: int
    memory: int
    name: str  # the rack's --name
    registers: dict[str, Place]


def places_of(layout: Layout) -> dict[str, Place]:
    """Where a program's registers lie. Those that share a lock are one, under the first's name."""
    return {
        span.name: Place(STATE_AT + span.offset, span.end - span.offset, span.shape)
        for span in layout.spans
    }


def label(loaded: XdpProgram, name: str) -> Labelled:
    """Write a program's label."""
    registers = places_of(loaded.layout)
    stored = {"format": _LABEL_FORMAT, "name": name, "registers": registers}
    loaded.set_label(json.dumps(stored).encode())
    return Labelled(loaded.object.program, loaded.object.map(".bss"), name, registers)


def read_label(program: int, memory: int) -> Labelled | None:
    """What a program's label says, or None if it has none that this release can read."""
    if libbpf.map_info(memory).value_size < LABEL_SIZE:
        return None
    with mmap.mmap(memory, LABEL_SIZE) as mapped:
        text = mapped[:].partition(b"\0")[0]
    try:
        stored = json.loads(text)
    except ValueError:
        return None
    if not isinstance(stored, dict) or stored.get("format") != _LABEL_FORMAT:
        return None
    registers = {name: Place(*place) for name, place in stored["registers"].items()}
    return Labelled(program, memory, stored["name"], registers)


def _owner(name: str) -> bytes:
    return hashlib.sha256(name.encode()).digest()


def is_gate_of(name: str, memory: int) -> bool:
    """Whether the gate that has this memory was attached for the rack called `name`."""
    with mmap.mmap(memory, _PLAN.size) as plan:
        return bool(_PLAN.unpack(plan)[0] == _owner(name))


def alike(old: Labelled, new: Labelled) -> set[str]:
    """The registers that have the same name, size and shape in both programs."""
    shared = old.registers.keys() & new.registers.keys()
    return {name for name in shared if old.registers[name][1:] == new.registers[name][1:]}


def _spans(old: Labelled, new: Labelled, names: set[str]) -> Iterator[bytes]:
    for name in sorted(names):
        source, target = old.registers[name], new.registers[name]
        yield _SPAN.pack(source.offset, target.offset, -(-source.size // _LINE))


def hand_over(
    old: Labelled,
    new: Labelled,
    registers: set[str],
    attach: Callable[[int], None],
    prebuilt: Path | None = None,
) -> None:
    """Go from `old` to `new`, so that each packet meets one of them with the latest `registers`.

    `attach` puts a program on every interface in place of the one that is there. Raises
    RackSchedError or OSError, and leaves `old` attached, if that fails before the copy.
    """
    sizes = (libbpf.map_info(each.memory).value_size for each in (old, new))
    gate = libbpf.BpfObject(
        find_or_build(own_sources(MAIN_FILE), MAIN_FILE, prebuilt),
        GATE,
        maps={"source": old.memory, "target": new.memory},
        constants=struct.pack("II", *sizes),
    )
    plan = _PLAN.pack(_owner(new.name), _OLD, len(registers)) + b"".join(
        _spans(old, new, registers)
    )
    gate.memory(".bss", _PLAN.size + _MAX_SPANS * _SPAN.size)[: len(plan)] = plan
    libbpf.set_element(gate.map("programs"), _OLD, old.program)
    # A packet may pass the gate just as it closes. The copy waits for it, as for those before it.
    libbpf.set_element(gate.map("programs"), _COPYING, old.program)
    libbpf.set_element(gate.map("programs"), _NEW, new.program)
    winner = old
    try:
        attach(gate.program)
        wait_for_packets()  # after which every packet comes through the gate
        libbpf.run_uninterrupted(gate.find_program("p4_copy"), b"", _ANY_FRAME)
        winner = new
    finally:
        attach(winner.program)
        wait_for_packets()  # the gate loses its programs when it is closed
