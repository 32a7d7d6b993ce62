"""Reads numbers and durations as people write them, in rack files and flags."""

import re

from racksched.errors import InputError, quoted

_MICROSECONDS = {"ns": 1e-3, "us": 1.0, "µs": 1.0, "μs": 1.0, "ms": 1e3, "s": 1e6, "min": 6e7}
_NUMBER = r"\+?(?:[0-9]{1,15}(?:\.[0-9]{0,30})?|\.[0-9]{1,30})(?:e[+-]?[0-9]{1,2})?"
_DURATION = re.compile(rf"({_NUMBER})\s*([a-zµμ]*)")


def unit_us(unit: str) -> float | None:
    """Microseconds in one `unit`, or None if it is no unit of time."""
    return _MICROSECONDS.get(unit.strip().lower())


def parse_number(text: str) -> float:
    """Read a number that is not negative, or raise InputError. `80%` is 0.8."""
    clean = text.strip().lower()
    digits = clean.removesuffix("%").strip()
    if not re.fullmatch(_NUMBER, digits):
        hint = "use a decimal point and no commas" if "," in text else "write it like 0.8"
        raise InputError(f"{quoted(text)} is not a number of 0 or more; {hint}")
    return float(digits) / (100 if clean.endswith("%") else 1)


def parse_duration_us(text: str, bare_unit: str | None = "us") -> float:
    """Read a duration as microseconds, or raise InputError.

    A bare number is in `bare_unit`, or is refused if that is None.
    """
    match = _DURATION.fullmatch(text.strip().lower())
    if match and not match[2] and bare_unit is None:
        raise InputError(f"{quoted(text)} has no unit; write {match[1]}s or {match[1]}ms")
    scale = unit_us(match[2] or bare_unit or "") if match else None
    if match is None or scale is None:
        raise InputError(f"{quoted(text)} is not a duration; write it like 50us, 0.05ms or 2s")
    # Rounded so that 0.05ms is exactly 50us.
    return round(float(match[1]) * scale, 6)
