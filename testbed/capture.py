"""Saves every frame that enters or leaves the switch, for `racksched run --pcap`."""

import signal
import socket
from pathlib import Path

from scapy.utils import RawPcapWriter

from racksched.base.frames import ETH_P_ALL
from racksched.testbed.settings import Setup
from racksched.testbed.wiring import wire_up

_ETHERNET = 1  # pcap's link type
_BUFFER_BYTES = 1 << 24
_LONGEST_FRAME = 16384


def run_capture(setup: Setup, ready: Path) -> None:
    """Create `ready`, and then capture until SIGTERM has come and no frame is left to read."""
    ports = set(wire_up(setup).taps)
    stopping: list[int] = []
    signal.signal(signal.SIGTERM, lambda number, _: stopping.append(number))
    tap = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(ETH_P_ALL))
    tap.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
    tap.settimeout(0.01)
    with RawPcapWriter(str(setup.pcap), linktype=_ETHERNET, sync=True) as writer:
        writer.write_header(None)
        ready.touch()
        while True:
            try:
                frame, (interface, *_) = tap.recvfrom(_LONGEST_FRAME)
            except TimeoutError:
                if stopping:
                    return
            else:
                if interface in ports:
                    writer.write_packet(frame)
