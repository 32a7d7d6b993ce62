"""Chooses between the UDP endpoints. Scapy is slow to import, so that waits until it is wanted."""

from racksched.errors import InputError
from racksched.protocol.endpoint import Address, Endpoint, OpenSocket, SocketEndpoint


def open_udp(transport: str, open_socket: OpenSocket, address: Address) -> Endpoint:
    if transport == "socket":
        return SocketEndpoint(open_socket, address)
    if transport != "scapy":
        raise InputError(f"unknown transport {transport!r}; choose from socket, scapy")
    from racksched.protocol.scapy_endpoint import ScapyEndpoint

    return ScapyEndpoint(open_socket, address)
