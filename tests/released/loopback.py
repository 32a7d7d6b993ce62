"""Stands in for the switch between one client and one server, on loopback."""

import json
import select
import socket
import subprocess
from contextlib import contextmanager

from tests.released import peer
from tests.released.release import running

_REPORT = 6


@contextmanager
def switch_socket():
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as switch:
        switch.bind((peer.SWITCH, 0))
        switch.settimeout(60)
        yield switch


@contextmanager
def start(code, role, switch):
    command = code.python(peer.__file__, role, switch.getsockname()[1])
    with running(command, stderr=subprocess.DEVNULL if role == "server" else None) as process:
        try:
            yield process
        finally:
            process.kill()  # asked politely, a server stays for its peer's long retries


def receive(switch):
    """The next packet that is no heartbeat, and its sender."""
    while (received := switch.recvfrom(2048))[0][1] == _REPORT:
        pass
    return received


def converse(client_code, server_code):
    """The client's results, and each packet with the role that sent it."""
    packets, caller = [], None
    with switch_socket() as switch, start(server_code, "server", switch):
        _, server = switch.recvfrom(2048)
        with start(client_code, "client", switch) as client:
            while client.stdout not in select.select([switch, client.stdout], [], [])[0]:
                data, sender = switch.recvfrom(2048)
                if sender != server:
                    caller = sender
                if data[1] != _REPORT:
                    packets.append(("server" if sender == server else "client", data.hex()))
                    switch.sendto(data, caller if sender == server else server)
            return json.loads(client.stdout.read()), packets
