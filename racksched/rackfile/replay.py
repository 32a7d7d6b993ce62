"""Turns a class whose `arrivals` is a file into the classes that replay it.

The file decides the rate, and the service times too if it has them. A class with no name of its own
becomes one class for each that the file holds, so a trace of ours replays as it was recorded.
"""

import re
from dataclasses import fields, replace
from pathlib import Path

from racksched.errors import InputError
from racksched.model.arrivals import Replay
from racksched.model.rack import Rack, Traffic
from racksched.model.workload import Workload
from racksched.rackfile.kinds import Values
from racksched.readers.arrivals import ArrivalFile, ArrivalHints, open_arrivals

MAX_CLASSES = 32


def is_given_directly(values: Values, key: str) -> bool:
    """Whether a flag or a keyword of its own set `key`, and not the rack file."""
    where = values.sources.get(key, "")
    return where.startswith("--") or where in ("argument workload", "argument arrivals")


def folder_for(values: Values, key: str, rack: Rack) -> Path:
    """Where the path in `key` starts. A flag's starts from the current folder."""
    return Path() if is_given_directly(values, key) else rack.folder


def replaying(traffic: Traffic, values: Values, rack: Rack, shares_file: bool) -> list[Traffic]:
    """Make the classes that replay the file in `values`, which are the keys of `traffic`.

    `shares_file` says that another class names the same file. Raises `InputError`.
    """
    keys = values.section("arrivals")
    hints = {each.name: keys.get(each.name) for each in fields(ArrivalHints)}
    if is_given_directly(values, "workload"):
        hints["service_column"] = "none"
    try:
        file = open_arrivals(folder_for(keys, "file", rack) / keys["file"], ArrivalHints(**hints))
        parts = _parts(file, values.get("name"), keys.get("class"), shares_file)
    except InputError as error:
        raise keys.error("file", str(error)) from None
    classes = [
        _replay(replace(traffic, name=name), part, keys["file"], rack) for name, part in parts
    ]
    if "load" in values:
        scale = values["load"] / sum(each.load for each in classes)
        classes = [replace(each, load=each.load * scale) for each in classes]
    return classes


def _parts(
    file: ArrivalFile, name: str | None, chosen: str | None, shares_file: bool
) -> list[tuple[str, ArrivalFile]]:
    """Each class's name, and its part of the file."""
    if chosen:
        return [(name or _as_name(chosen), file.only(chosen))]
    if name:
        in_file = name.casefold() in map(str.casefold, file.classes)
        return [(name, file.only(name) if in_file or (shares_file and file.classes) else file)]
    if not file.classes:
        return [("all", file)]
    names = [_as_name(each) for each in file.classes]
    if len(names) > MAX_CLASSES:
        raise InputError(
            f"{file.path} has {len(names)} classes, and a rack takes {MAX_CLASSES}; "
            "give this class a `name` to replay them as one"
        )
    if len({each.lower() for each in names}) < len(names):
        names = [f"{each}-{number}" for number, each in enumerate(names, 1)]
    return [(own, file.only(each)) for own, each in zip(names, file.classes, strict=True)]


def _as_name(text: str) -> str:
    """A file may call a class anything, but a report's names are safe in shells and sheets."""
    return re.sub(r"[^A-Za-z0-9_.-]+", "-", text).strip("-_.")[:58] or "class"


def _replay(traffic: Traffic, file: ArrivalFile, written: str, rack: Rack) -> Traffic:
    workload = traffic.workload
    if file.has_service_times:
        workload = Workload(written, *file.service_times())
    work_us = traffic.steps * workload.mean_us
    return replace(
        traffic,
        workload=workload,
        arrivals=Replay(written, file.count, file.rate_rps, file),
        load=file.rate_rps * work_us / 1e6 / rack.capacity,
    )
