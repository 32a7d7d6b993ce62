"""Which language a rack file's handlers and drivers are in. Each is named as "FILE:FUNCTION"."""

from collections.abc import Iterable

from racksched.errors import InputError
from racksched.model.rack import Rack


def references(rack: Rack) -> list[str]:
    """Return every handler and driver that a rack file names."""
    named = [*(each.handler for each in rack.services), *(each.driver for each in rack.traffic)]
    return [each for each in named if each]


def is_native(reference: str | None) -> bool:
    """Tell whether a reference is to C, C++ or a shared library."""
    return (reference or "").rpartition(":")[0].endswith((".c", ".cc", ".cpp", ".so"))


def is_python(reference: str | None) -> bool:
    """Tell whether there is a reference, and it is to Python."""
    return bool(reference) and not is_native(reference)


def required(rack: Rack) -> bool:
    """Tell whether only native ends can run this rack."""
    return any(map(is_native, references(rack)))


def refuse_native(named: Iterable[str | None]) -> None:
    """Raise InputError if any of these references is one that Python's ends cannot run."""
    if found := next(filter(is_native, named), None):
        raise InputError(f"Python ends cannot run {found}; use --endpoints native")
