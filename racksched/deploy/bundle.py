"""A bundle: a folder to carry to the machine that runs the switch.

It holds bundle.json, the rack file with the files that it names, and the P4. One for the XDP switch
also holds the compiled programs, so that its machine needs no compiler.
"""

import json
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from racksched.base.output import write_files
from racksched.base.textfile import read_text
from racksched.base.version import __version__
from racksched.codegen.generate import ENTRY_FILE, Program
from racksched.codegen.plan import template_of, with_capacity
from racksched.compiler.lower import lower
from racksched.deploy.studio import Deployment
from racksched.errors import InputError
from racksched.model.arrivals import Replay
from racksched.model.rack import Rack
from racksched.rackfile import load_rack
from racksched.switches.xdp import handover
from racksched.switches.xdp import program as xdp

FORMAT_VERSION = 1
OBJECTS = "xdp"  # the folder of compiled programs
_MANIFEST, RACK_FILE = "bundle.json", "rack.yaml"
_TARGETS = "tofino", "tofino2", "xdp"
_LARGEST_MANIFEST = 1 << 20


class _Manifest(NamedTuple):
    target: str
    flags: dict[str, Any]
    capacity: int | None  # the servers that an XDP bundle's program has room for


def _named_files(rack: Rack) -> list[Path]:
    functions = [s.handler for s in rack.services] + [t.driver for t in rack.traffic]
    names = [function.rpartition(":")[0] for function in functions if function]
    names += [each.workload.name for each in rack.traffic]
    names += [each.arrivals.name for each in rack.traffic if isinstance(each.arrivals, Replay)]
    paths = [rack.folder / name for name in names]
    return [path for path in [*paths, template_of(rack)] if path and path.is_file()]


def _portable(rack: Rack, given: Mapping[str, str]) -> dict[str, str]:
    """A --policy's path starts from the current folder, and in a bundle from the bundle's."""
    flags = dict(given)
    if "policy" in flags and rack.policy_file:
        flags["policy"] = os.path.relpath(rack.policy_file.resolve(), rack.folder)
    return flags


def _objects(program: Program) -> dict[str, bytes]:
    """The fast builds, the slow one to fall back on, and the one that swaps programs."""
    lowered = lower(program.files, ENTRY_FILE)
    switches = [*xdp.fast_builds(lowered), xdp.c_files(lowered, shortcuts=False)]
    builds = [(sources, xdp.MAIN_FILE) for sources in switches]
    builds.append((xdp.own_sources(handover.MAIN_FILE), handover.MAIN_FILE))
    return {
        f"{OBJECTS}/{xdp.prebuilt_name(sources)}": xdp.build(sources, main).read_bytes()
        for sources, main in builds
    }


def write_bundle(deployment: Deployment, folder: Path) -> None:
    """Write a bundle into a new or empty folder, or over an earlier bundle.

    Raises InputError for any other folder, and for a rack that names a file outside its own.
    """
    if folder.is_dir() and any(folder.iterdir()) and not _is_bundle(folder):
        raise InputError(f"{folder} holds other files and is no bundle; name a new folder")
    rack, program = deployment.rack, deployment.program
    manifest = {
        "format": FORMAT_VERSION,
        "made_by": __version__,
        "target": program.target,
        "flags": _portable(rack, deployment.flags),
    }
    files: dict[str, str | bytes] = {f"p4/{name}": text for name, text in program.files.items()}
    for path in _named_files(rack):
        if not path.resolve().is_relative_to(rack.folder):
            raise InputError(f"{path} is outside the rack file's folder; move it there")
        files[str(path.resolve().relative_to(rack.folder))] = path.read_bytes()
    if program.target == "v1model":
        manifest |= {"target": "xdp", "capacity": program.plan.capacity}
        files |= _objects(program)
    files[RACK_FILE] = deployment.rack_file.read_bytes()
    files[_MANIFEST] = json.dumps(manifest, indent=2) + "\n"
    write_files(folder, files)


def _is_bundle(folder: Path) -> bool:
    try:
        _read_manifest(folder)
    except InputError:
        return False
    return True


def _read_manifest(folder: Path) -> _Manifest:
    path, remedy = folder / _MANIFEST, "make it with --bundle"
    if not path.is_file():
        raise InputError(f"{folder} has no valid {_MANIFEST}; {remedy}")
    text = read_text(path, _LARGEST_MANIFEST)
    try:
        manifest = json.loads(text)
    except (ValueError, RecursionError) as error:
        line, problem = getattr(error, "lineno", 1), getattr(error, "msg", "not JSON")
        raise InputError(f"{path}:{line}: {problem}; {remedy}") from None

    def field(key: str, is_valid: Callable[[Any], bool], wanted: str) -> Any:
        if not (isinstance(manifest, dict) and is_valid(manifest.get(key))):
            line = text[: max(text.find(f'"{key}"'), 0)].count("\n") + 1
            raise InputError(f"{path}:{line}: {key} must be {wanted}; {remedy}")
        return manifest[key]

    def number(key: str) -> int:
        return int(field(key, lambda each: type(each) is int, "a number"))

    if (version := number("format")) != FORMAT_VERSION:
        raise InputError(f"{folder} is a bundle of format {version}; upgrade RackSched")
    target = field("target", lambda each: each in _TARGETS, "tofino, tofino2 or xdp")
    flags = field("flags", lambda each: isinstance(each, dict), "an object")
    if str(flags.get("policy")).lower().endswith((".j2", ".p4")):
        flags["policy"] = str(folder / flags["policy"])
    return _Manifest(target, flags, number("capacity") if target == "xdp" else None)


def folder_of(path: Path) -> Path | None:
    """The XDP bundle that `path` is, or whose rack file it is. Any other file gives None."""
    if path.is_dir():
        return path
    is_inside = path.name == RACK_FILE and (path.parent / OBJECTS).is_dir()
    return path.parent if is_inside and _is_bundle(path.parent) else None


def rack_of(folder: Path) -> Rack:
    """A bundle's rack. Raises InputError if the folder is no sound bundle.

    Its rack file may have been edited. Servers that were added or removed there change the number
    of spare places, so that the compiled program still fits.
    """
    target, flags, capacity = _read_manifest(folder)
    rack = load_rack(folder / RACK_FILE, **flags)
    rack = with_capacity(rack, capacity)
    architecture = "v1model" if target == "xdp" else target
    return replace(rack, switch=replace(rack.switch, target=architecture))


def load_file(path: Path) -> Rack:
    """The rack in a rack file, with its bundle's flags if it lies in an XDP bundle."""
    folder = folder_of(path)
    return rack_of(folder) if folder else load_rack(path)


def open_bundle(folder: Path) -> Deployment:
    """A Tofino's bundle. Its program is generated again, to suit this release's controller."""
    manifest = _read_manifest(folder)
    if manifest.target == "xdp":
        raise InputError(f"{folder} is for the XDP switch; run `racksched switch {folder}`")
    return Deployment.of(rack_of(folder), folder / RACK_FILE, manifest.flags)
