"""Chooses between the two UDP endpoints. Scapy is imported only if it is the one chosen."""

from racksched.errors import InputError
from racksched.protocol.endpoint import Address, Endpoint, OpenSocket, SocketEndpoint


def open_udp(transport: str, open_socket: OpenSocket, address: Address) -> Endpoint:
    """Return an endpoint on `address`. Raises InputError for an unknown `transport`."""
    if transport == "socket":
        return SocketEndpoint(open_socket, address)
    if transport != "scapy":
        raise InputError(f"unknown transport {transport!r}; choose from socket, scapy")
    from racksched.protocol.scapy_endpoint import ScapyEndpoint

    return ScapyEndpoint(open_socket, address)
