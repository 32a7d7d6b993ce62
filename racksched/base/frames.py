"""Raw Ethernet sockets, on Linux."""

import socket

ETH_P_ALL = 3
_SOL_PACKET = 263
_PACKET_IGNORE_OUTGOING = 23


def open_interface(name: str) -> socket.socket:
    """A non-blocking socket that sends on the interface and receives what arrives there."""
    # Protocol 0 hears nothing until it is bound, so no other interface's frame slips in.
    raw = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    try:
        raw.setsockopt(_SOL_PACKET, _PACKET_IGNORE_OUTGOING, 1)
        raw.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        raw.bind((name, ETH_P_ALL))
    except OSError:
        raw.close()
        raise
    raw.setblocking(False)
    return raw
