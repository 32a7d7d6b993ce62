"""Compiles LLVM functions with numba's own LLVM, and calls them from the model by address.

The model is thus compiled once, for every program, and no C compiler is needed.
"""

import ctypes
from functools import cache
from typing import Any

from llvmlite import binding, ir  # type: ignore[import-untyped]
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from racksched.simulator.state import Table

_POINTER = ir.IntType(8).as_pointer()
_libraries: list[Any] = []  # kept for ever, because freeing one would free its code


def addresses(text: str, names: tuple[str, ...]) -> tuple[int, ...]:
    """Compile the LLVM module `text`, once, and return where each of its named functions is."""
    with global_compiler_lock:
        library, prefix = _compiled(text)
        return tuple(library.get_pointer_to_function(prefix + name) for name in names)


@cache
def _compiled(text: str) -> tuple[Any, str]:
    # All libraries share one table of symbols, so each gives its functions a prefix.
    prefix = f"racksched_{len(_libraries)}_"
    library = cpu_target.target_context.codegen().create_library(prefix)
    module = binding.parse_assembly(text.replace("define void @", f"define void @{prefix}"))
    module.verify()
    blank = library.create_ir_module(prefix)
    module.triple, module.data_layout = blank.triple, blank.data_layout
    library.add_llvm_module(module)
    _libraries.append(library)
    return library, prefix


def call_from_python(address: int, *arrays: Table) -> None:
    """Call one of those functions with a pointer to each array."""
    function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(arrays))(int(address))
    function(*(each.ctypes.data for each in arrays))


def _call(typing: Any, address: Any, job: Any, traffic: Any, run: Any, registers: Any) -> Any:
    """Call the function at `address` with three records and the address of the registers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [_POINTER] * 4)
        records = [builder.bitcast(each, _POINTER) for each in values[1:4]]
        function = builder.inttoptr(values[0], kind.as_pointer())
        builder.call(function, [*records, builder.inttoptr(values[4], _POINTER)])

    return types.void(types.int64, job, traffic, run, types.int64), generate


call: Any = intrinsic(_call)
