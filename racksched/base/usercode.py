"""Loads the Python functions that a rack file names, such as handlers and traffic drivers."""

import inspect
import sys
import traceback
from collections.abc import Callable
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any

from racksched.errors import InputError, unknown_name


class Reference(str):
    """file.py:function, with the rack file's line that says so and what the function is given."""

    where: str
    parameters: tuple[str, ...]


def load_function(reference: str, folder: Path) -> Callable[..., Any]:
    """Import the function that `reference` names as file.py:function, relative to `folder`.

    Raises InputError, with the file and line, if it is missing, fails to load, or cannot take its
    arguments.
    """
    file, _, name = reference.rpartition(":")
    path = (folder / file).resolve()
    where = f"{reference.where}: " if isinstance(reference, Reference) else ""
    module_name = f"racksched_user_{path.stem}"
    module = sys.modules.get(module_name)
    if module is None or module.__file__ != str(path):
        if not path.is_file():
            raise InputError(f"{where}{path}: no such file; name one beside the rack file")
        spec = spec_from_file_location(module_name, path)
        if not (spec and spec.loader):
            raise InputError(f"{where}{path} is not a Python file; write file.py:function")
        sys.modules[module_name] = module = module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except (Exception, SystemExit) as error:
            del sys.modules[module_name]
            cause = error.msg if isinstance(error, SyntaxError) else error
            raise InputError(
                f"{place_of(error, path)}: failed to load: {type(error).__name__}: {cause}"
            ) from None
    function: Callable[..., Any] | None = getattr(module, name, None)
    if not callable(function):
        own = [
            key
            for key, value in vars(module).items()
            if callable(value) and getattr(value, "__module__", None) == module_name
        ]
        hint = unknown_name("function", name, own) if own else "it defines none"
        raise InputError(f"{where}{path} has no function {name}: {hint}")
    if isinstance(reference, Reference) and inspect.isfunction(function):
        try:
            inspect.signature(function, follow_wrapped=False).bind(*reference.parameters)
        except TypeError:
            code = function.__code__
            raise InputError(
                f"{code.co_filename}:{code.co_firstlineno}: {name} cannot take its arguments; "
                f"define it as {name}({', '.join(reference.parameters)})"
            ) from None
    return function


def place_of(error: BaseException, path: Path) -> str:
    """file:line, of the last line of `path` that led to the error."""
    if isinstance(error, SyntaxError) and error.filename == str(path):
        return f"{path}:{error.lineno or 1}"
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(path)]
    return f"{path}:{lines[-1] if lines else 1}"
