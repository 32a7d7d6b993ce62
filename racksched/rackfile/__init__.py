"""Reads rack files, in three steps.

`nodes` turns YAML into text with line numbers, `schema` and `kinds` check each key's value, and
`build` fills in the defaults and makes the rack model. `description` joins the steps, and lets a
sweep take them again with some keys changed.
"""

import os
from pathlib import Path

from racksched.model.rack import Rack
from racksched.rackfile.description import Description
from racksched.rackfile.nodes import from_python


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
    return Description.of_file(None if path is None else Path(path)).with_keys(nodes).build()
