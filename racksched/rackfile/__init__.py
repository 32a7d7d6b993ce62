"""Reads rack files, in three steps.

`nodes` turns YAML into text with line numbers, `schema` and `kinds` check each key's value, and
`build` fills in the defaults and makes the rack model.
"""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from racksched.base.textfile import read_text
from racksched.errors import InputError
from racksched.model.rack import Rack
from racksched.rackfile.build import build_rack
from racksched.rackfile.nodes import Node, from_python, parse_yaml
from racksched.rackfile.schema import RACK

MAX_BYTES = 256 * 1024


def load_rack(path: str | os.PathLike[str] | None = None, **overrides: object) -> Rack:
    """Read the rack file at `path`, or with none, make a rack from the keywords alone.

    Keyword arguments are top-level keys, and win over the file's. Raises InputError, which names
    the file, the line and the remedy.
    """
    nodes = {
        key: from_python(value, f"argument {key}")
        for key, value in overrides.items()
        if value is not None
    }
    return load_with(None if path is None else Path(path), nodes)


def load_with(
    path: Path | None,
    overrides: Mapping[str, Node],
    hints: Mapping[str, str] | None = None,
    without: Sequence[str] = (),
) -> Rack:
    """Read a rack file as `load_rack` does, for the command line.

    `overrides` are top-level keys that win over the file's, `hints` say how to read files of
    service times, and the file's keys in `without` are ignored.
    """
    top = Node({}, "rack")
    if path is not None:
        top = parse_yaml(read_text(path, MAX_BYTES), str(path))
        if not isinstance(top.value, dict):
            raise InputError(f"{top.where}: a rack file holds keys; the smallest is `servers: 8`")
    given = RACK.parse(Node(dict(overrides), top.where), "the rack")
    folder = path.resolve().parent if path else Path()
    values = RACK.parse(top, "the rack")
    for key in without:
        values.pop(key, None)
    return build_rack(values, given, folder, hints or {})
