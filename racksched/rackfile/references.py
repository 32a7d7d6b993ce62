"""Resolves the keys of a rack file that name something else, with errors at the key's line."""

from collections.abc import Sequence

from racksched.base.usercode import Reference
from racksched.errors import InputError
from racksched.model.rack import Host, Locality, Queue, ServerHost, Service, position
from racksched.rackfile.kinds import Values


def position_named(
    values: Values, key: str, among: Sequence[Host | Queue | Locality | Service]
) -> int:
    """Where the item that `key` names stands, or 0 if it is not set. Raises if there is none."""
    try:
        return position(key, values[key], among) if key in values else 0
    except InputError as error:
        raise values.error(key, str(error)) from None


def servers_named(values: Values, servers: Sequence[ServerHost]) -> tuple[str, ...]:
    """The names under `servers`, in the rack's order, or all of them if the key is not set."""
    if "servers" not in values:
        return tuple(server.name for server in servers)
    try:
        chosen = {position("server", name, servers) for name in values["servers"]}
    except InputError as error:
        raise values.error("servers", str(error)) from None
    return tuple(servers[index].name for index in sorted(chosen))


def function_named(values: Values, key: str, *parameters: str) -> Reference | None:
    """The user's function that `key` names, which must take `parameters`; None if it is not set."""
    if key not in values:
        return None
    reference = Reference(values[key])
    reference.where, reference.parameters = values.sources[key], parameters
    return reference
