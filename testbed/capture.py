"""Saves every frame that enters or leaves the switch."""

import signal
import socket
from pathlib import Path

from scapy.utils import RawPcapWriter

from racksched.base.frames import ETH_P_ALL
from racksched.testbed.settings import Setup
from racksched.testbed.wiring import wire_up

_ETHERNET = 1


def run_capture(setup: Setup, ready: Path) -> None:
    """Until SIGTERM, and then until the socket is empty."""
    ports = set(wire_up(setup).taps)
    stopping: list[int] = []
    signal.signal(signal.SIGTERM, lambda number, _: stopping.append(number))
    tap = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(ETH_P_ALL))
    tap.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 24)
    tap.settimeout(0.01)
    with RawPcapWriter(str(setup.pcap), linktype=_ETHERNET, sync=True) as writer:
        writer.write_header(None)
        ready.touch()
        while True:
            try:
                frame, (interface, *_) = tap.recvfrom(16384)
            except TimeoutError:
                if stopping:
                    return
            else:
                if interface in ports:
                    writer.write_packet(frame)
