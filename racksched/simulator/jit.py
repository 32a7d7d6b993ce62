"""The decorators that have numba compile the model, and the key under which that is cached."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# The model never allocates, so it can do without reference counts, which would triple its time.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_njit: Any = numba.njit


def compiled(function: Function) -> Function:
    """Compile a function for compiled callers alone.

    It is inlined, because a call would copy the descriptor of every array in the world.
    """
    return cast(Function, _njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))


def cached(function: Function) -> Function:
    """Compile a function for Python to call, which threads may do side by side.

    The code is kept on disk, so that only the first start compiles.
    """
    try:
        return cast(Function, _njit(cache=True, nogil=True, **_OPTIONS)(function))
    except RuntimeError:  # numba found no folder that it may write to
        return cast(Function, _njit(nogil=True, **_OPTIONS)(function))


def digest(*modules: str) -> str:
    """A hash that changes whenever the source of one of these modules of the simulator does."""
    folder = Path(__file__).parent
    text = b"".join((folder / f"{name}.py").read_bytes() for name in modules)
    return hashlib.sha256(text).hexdigest()
