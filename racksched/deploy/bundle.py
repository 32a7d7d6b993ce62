"""A folder to carry to a switch: bundle.json, the rack file with what it names, and the P4."""

import json
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from racksched.base.output import write_files
from racksched.base.textfile import read_text
from racksched.base.version import __version__
from racksched.codegen.plan import template_of
from racksched.deploy.studio import Deployment
from racksched.errors import InputError
from racksched.model.rack import Rack
from racksched.rackfile import load_rack

FORMAT_VERSION = 1
_MANIFEST = "bundle.json"


def _named_files(rack: Rack) -> list[Path]:
    functions = [s.handler for s in rack.services] + [t.driver for t in rack.traffic]
    names = [function.rpartition(":")[0] for function in functions if function]
    paths = [rack.folder / name for name in [*names, *(t.workload.name for t in rack.traffic)]]
    return [path for path in [*paths, template_of(rack)] if path and path.is_file()]


def _portable(deployment: Deployment) -> dict[str, str]:
    """A --policy's path starts from the current folder, and in a bundle from the bundle's."""
    flags, rack = dict(deployment.flags), deployment.rack
    if "policy" in flags and rack.policy_file:
        flags["policy"] = os.path.relpath(rack.policy_file.resolve(), rack.folder)
    return flags


def write_bundle(deployment: Deployment, folder: Path) -> None:
    if folder.is_dir() and any(folder.iterdir()) and not (folder / _MANIFEST).exists():
        raise InputError(f"{folder} holds other files and is no bundle; name a new folder")
    rack, program = deployment.rack, deployment.program
    manifest = {
        "format": FORMAT_VERSION,
        "made_by": __version__,
        "target": program.target,
        "flags": _portable(deployment),
    }
    files: dict[str, str | bytes] = {f"p4/{name}": text for name, text in program.files.items()}
    for path in _named_files(rack):
        if not path.resolve().is_relative_to(rack.folder):
            raise InputError(f"{path} is outside the rack file's folder; move it there")
        files[str(path.resolve().relative_to(rack.folder))] = path.read_bytes()
    files["rack.yaml"] = deployment.rack_file.read_bytes()
    files[_MANIFEST] = json.dumps(manifest, indent=2) + "\n"
    write_files(folder, files)


def _read_manifest(folder: Path) -> tuple[str, dict[str, Any]]:
    path, remedy = folder / _MANIFEST, "make it with --bundle"
    if not path.is_file():
        raise InputError(f"{folder} has no valid {_MANIFEST}; {remedy}")
    text = read_text(path, 1 << 20)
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

    if (version := field("format", lambda each: type(each) is int, "a number")) != FORMAT_VERSION:
        raise InputError(f"{folder} is a bundle of format {version}; upgrade RackSched")
    target = field("target", lambda each: each in ("tofino", "tofino2"), "tofino or tofino2")
    return target, field("flags", lambda each: isinstance(each, dict), "an object")


def open_bundle(folder: Path) -> Deployment:
    """The program is generated again, so that it always suits this release's controller."""
    target, flags = _read_manifest(folder)
    if str(flags.get("policy")).lower().endswith((".j2", ".p4")):
        flags["policy"] = str(folder / flags["policy"])
    rack = load_rack(folder / "rack.yaml", **flags)
    rack = replace(rack, switch=replace(rack.switch, target=target))
    return Deployment.of(rack, folder / "rack.yaml", flags)
