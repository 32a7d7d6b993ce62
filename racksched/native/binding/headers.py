"""Generates the C headers that restate Python's facts, so that each fact is written only once.

`wire.h` has the wire format and the shared constants. `structs.h` and `plan.h` have the structs
that Python and C pass each other.
"""

import ctypes
import json
import re
from enum import IntEnum
from types import ModuleType
from typing import Any

from racksched.native.binding import structs
from racksched.native.load import plan
from racksched.protocol import journal, synthetic, tuning, wire
from racksched.protocol.counts import COUNTS

_SCALARS = {
    ctypes.c_char_p: "const char *",
    ctypes.c_void_p: "void *",
    ctypes.c_double: "double ",
    ctypes.c_int32: "int32_t ",
    ctypes.c_uint8: "uint8_t ",
    ctypes.c_uint16: "uint16_t ",
    ctypes.c_uint32: "uint32_t ",
    ctypes.c_uint64: "uint64_t ",
}
_SWAPS = {16: "htons", 32: "htonl"}


def generated_headers() -> dict[str, str]:
    """Return the text of each header by its name."""
    count_names = f"#define RS_COUNT_NAMES {json.dumps(COUNTS)[1:-1]}"
    return {
        "wire.h": _header("wire", _wire()),
        "structs.h": _header("structs", [count_names, *_structs(structs)]),
        "plan.h": _header("plan", ['#include "structs.h"', *_structs(plan)]),
    }


def _header(name: str, lines: list[str]) -> str:
    top = [f"// Generated from {name}.py.", "#pragma once", "#include <stdint.h>"]
    return "\n".join([*top, *lines, ""])


def _constants(module: ModuleType) -> list[str]:
    """Return a macro for each of a module's public constants."""
    return [
        f"#define RS_{name} {json.dumps(value)}"
        for name, value in vars(module).items()
        if name.isupper() and name[0] != "_" and isinstance(value, int | float | str)
    ]


def _wire() -> list[str]:
    lines = ["#include <arpa/inet.h>"]
    for module in (wire, tuning, synthetic, journal):
        lines += _constants(module)
    enums: list[type[IntEnum]] = [*wire.ENUMS.values(), journal.Happened]
    for kind in enums:
        lines.append(f"enum {{ {', '.join(f'RS_{each.name} = {each.value}' for each in kind)} }};")
    return [
        *lines,
        "typedef struct {",
        *(f"    uint{each.bits}_t {each.name}; // {each.meaning}" for each in wire.FIELDS),
        "} rs_header;",
        '_Static_assert(sizeof(rs_header) == RS_HEADER_SIZE, "the header has no padding");',
        "// Between host and network byte order, either way.",
        "static inline rs_header rs_swapped(rs_header header) {",
        *(
            f"    header.{each.name} = {_SWAPS[each.bits]}(header.{each.name});"
            for each in wire.FIELDS
            if each.bits in _SWAPS
        ),
        "    return header;",
        "}",
    ]


def _c_name(struct: type) -> str:
    """`PlantedFault` is `rs_planted_fault` in C."""
    return "rs" + re.sub("[A-Z]", lambda capital: f"_{capital[0].lower()}", struct.__name__)


def _declare(kind: Any, name: str) -> str:
    """Return the C declaration of a field that has this ctypes type."""
    if kind in _SCALARS:
        return _SCALARS[kind] + name
    if issubclass(kind, ctypes.Structure):
        return f"{_c_name(kind)} {name}"
    if issubclass(kind, ctypes.Array):
        return _declare(kind._type_, f"{name}[{kind._length_}]")
    return _declare(kind._type_, f"*{name}")


def _structs(module: ModuleType) -> list[str]:
    lines = _constants(module)
    for struct in module.ALL:
        name = _c_name(struct)
        lines += [
            "typedef struct {",
            *(f"    {_declare(field[1], field[0])};" for field in struct._fields_),
            f"}} {name};",
            f'_Static_assert(sizeof({name}) == {ctypes.sizeof(struct)}, "as ctypes lays it out");',
        ]
    return lines
