"""Raw Ethernet sockets, on Linux."""

import socket
import struct

ETH_P_ALL = 3
_SOL_PACKET = 263
_PACKET_AUXDATA, _PACKET_IGNORE_OUTGOING = 8, 23
_HAS_TAG = 0x10
_AUXDATA = struct.Struct("I12xHH")  # the status, and a VLAN tag's value and type
_AUXDATA_ROOM = 64


def open_interface(name: str) -> socket.socket:
    """A non-blocking socket that sends on the interface and receives what arrives there."""
    # Protocol 0 hears nothing until it is bound, so no other interface's frame slips in.
    raw = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    try:
        raw.setsockopt(_SOL_PACKET, _PACKET_IGNORE_OUTGOING, 1)
        report_vlan_tags(raw)
        raw.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        raw.bind((name, ETH_P_ALL))
    except OSError:
        raw.close()
        raise
    raw.setblocking(False)
    return raw


def report_vlan_tags(raw: socket.socket) -> None:
    """`receive_frame` needs this."""
    raw.setsockopt(_SOL_PACKET, _PACKET_AUXDATA, 1)


def receive_frame(raw: socket.socket) -> bytes:
    """As it was on the wire. The kernel takes a VLAN tag off, and reports it apart."""
    frame, notes, _, _ = raw.recvmsg(16384, _AUXDATA_ROOM)
    status, tag, kind = _AUXDATA.unpack(notes[0][2])
    return frame[:12] + struct.pack("!HH", kind, tag) + frame[12:] if status & _HAS_TAG else frame
