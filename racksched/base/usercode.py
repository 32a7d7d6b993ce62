"""Loads the Python functions that a rack file names."""

import sys
from collections.abc import Callable
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any

from racksched.errors import InputError


def load_function(reference: str, folder: Path) -> Callable[..., Any]:
    """`reference` is file.py:function, relative to `folder`."""
    file, _, name = reference.rpartition(":")
    path = (folder / file).resolve()
    module_name = f"racksched_user_{path.stem}"
    module = sys.modules.get(module_name)
    if module is None or module.__file__ != str(path):
        if not path.is_file():
            raise InputError(f"{path}: no such file; name one beside the rack file")
        spec = spec_from_file_location(module_name, path)
        if not (spec and spec.loader):
            raise InputError(f"{path} is not a Python file; write file.py:function")
        sys.modules[module_name] = module = module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except (Exception, SystemExit) as error:
            del sys.modules[module_name]
            raise InputError(f"{path} failed to load: {type(error).__name__}: {error}") from None
    function: Callable[..., Any] | None = getattr(module, name, None)
    if not callable(function):
        raise InputError(f"{path} has no function {name}; check the name")
    return function
