"""Resolves the keys of a rack file that name something else, with errors at the key's line."""

from collections.abc import Sequence

from racksched.base.usercode import Reference
from racksched.errors import InputError
from racksched.model.rack import Host, Locality, Queue, Service, position
from racksched.rackfile.kinds import Values


def position_named(
    values: Values, key: str, among: Sequence[Host | Queue | Locality | Service]
) -> int:
    """Where the item that `key` names stands, or 0 if it is not set. Raises if there is none."""
    try:
        return position(key, values[key], among) if key in values else 0
    except InputError as error:
        raise values.error(key, str(error)) from None


def function_named(values: Values, key: str, *parameters: str) -> Reference | None:
    """The user's function that `key` names, which must take `parameters`; None if it is not set."""
    if key not in values:
        return None
    reference = Reference(values[key])
    reference.where, reference.parameters = values.sources[key], parameters
    return reference
