"""Sends and receives whole Ethernet frames on Linux, for the built-in switch and the testbed."""

import socket
import struct

ETH_P_ALL = 3
_SOL_PACKET = 263
_PACKET_AUXDATA, _PACKET_IGNORE_OUTGOING = 8, 23
_HAS_TAG = 0x10
_AUXDATA = struct.Struct("I12xHH")  # the status, and a VLAN tag's value and type
_AUXDATA_ROOM = 64
_LONGEST_FRAME = 16384
_RECEIVE_BUFFER = 1 << 22
_MACS = 12  # bytes, after which a tag stands


def open_interface(name: str) -> socket.socket:
    """A non-blocking socket that sends on the interface and receives what arrives there."""
    # Protocol 0 hears nothing until it is bound, so no other interface's frame slips in.
    raw = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    try:
        raw.setsockopt(_SOL_PACKET, _PACKET_IGNORE_OUTGOING, 1)
        report_vlan_tags(raw)
        raw.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
        raw.bind((name, ETH_P_ALL))
    except OSError:
        raw.close()
        raise
    raw.setblocking(False)
    return raw


def report_vlan_tags(raw: socket.socket) -> None:
    """Have the kernel report each frame's VLAN tag, which `receive_frame` needs."""
    raw.setsockopt(_SOL_PACKET, _PACKET_AUXDATA, 1)


def receive_frame(raw: socket.socket) -> bytes:
    """Receive a frame as it was on the wire.

    The kernel takes a VLAN tag off and reports it separately, so this puts it back.
    """
    frame, notes, _, _ = raw.recvmsg(_LONGEST_FRAME, _AUXDATA_ROOM)
    status, tag, kind = _AUXDATA.unpack(notes[0][2])
    if not status & _HAS_TAG:
        return frame
    return frame[:_MACS] + struct.pack("!HH", kind, tag) + frame[_MACS:]
