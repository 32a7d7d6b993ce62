"""Which language a rack file's handlers and drivers are in."""

from collections.abc import Iterable

from racksched.errors import InputError
from racksched.model.rack import Rack


def references(rack: Rack) -> list[str]:
    named = [*(each.handler for each in rack.services), *(each.driver for each in rack.traffic)]
    return [each for each in named if each]


def is_native(reference: str | None) -> bool:
    return (reference or "").rpartition(":")[0].endswith((".c", ".cc", ".cpp", ".so"))


def is_python(reference: str | None) -> bool:
    return bool(reference) and not is_native(reference)


def required(rack: Rack) -> bool:
    """Whether only native ends can run this rack."""
    return any(map(is_native, references(rack)))


def refuse_native(named: Iterable[str | None]) -> None:
    if found := next(filter(is_native, named), None):
        raise InputError(f"Python ends cannot run {found}; use --endpoints native")
