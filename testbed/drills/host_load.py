"""The traffic that runs through a host drill: DNS queries, HTTP connections and a plain transfer.

Each kind is a context manager, which adds its counts to the drill's figures as it closes.
"""

import http.client
import random
import signal
import socket
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager

from racksched.testbed.host import ANYCAST, HOST, HostTestbed, dnsperf_command, dnsperf_figure

_QUERIES_A_SECOND = 1000
_LONG_CONNECTIONS = 4
_PAUSE = 0.1  # seconds between rounds of HTTP requests, and between blocks of the transfer
_BLOCK_BYTES = 32768
_TIMEOUT = 5.0


def _tcp_socket(testbed: HostTestbed, machine: str) -> socket.socket:
    made = testbed.network.socket(machine, socket.AF_INET, socket.SOCK_STREAM, 0)
    made.settimeout(_TIMEOUT)
    return made


@contextmanager
def _in_rounds(one_round: Callable[[], None]) -> Iterator[None]:
    """Repeat `one_round` on a thread while the context is open, and once more as it closes."""
    ended = threading.Event()

    def repeat() -> None:
        while not ended.wait(_PAUSE):
            one_round()

    one_round()
    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
    one_round()


@contextmanager
def dns_queries(testbed: HostTestbed, figures: Counter[str]) -> Iterator[None]:
    """Run dnsperf, which never retries, so that every lost packet is a lost query."""
    log = testbed.folder / "dnsperf.log"
    flags = "-Q", str(_QUERIES_A_SECOND), "-l", "3600", "-t", "2", "-q", "10000", "-b", "4096"
    dnsperf = testbed.network.spawn("client", dnsperf_command(*flags), log)
    try:
        yield
    finally:
        dnsperf.stop(signal.SIGINT)
    figures["queries"] = int(dnsperf_figure(log.read_text(), "Queries completed"))
    figures["queries_lost"] = int(dnsperf_figure(log.read_text(), "Queries lost"))


def _web_connection(testbed: HostTestbed) -> http.client.HTTPConnection:
    connection = http.client.HTTPConnection(ANYCAST)
    # It must never connect by itself, since this process is outside the testbed's network.
    connection.auto_open = False
    connection.sock = _tcp_socket(testbed, "client")
    connection.sock.connect_ex((ANYCAST, connection.port))  # a failure shows at the first request
    return connection


def _is_served(connection: http.client.HTTPConnection) -> bool:
    try:
        connection.request("GET", "/")
        return connection.getresponse().read().startswith(b"Hello from")
    except (OSError, http.client.HTTPException):
        return False


@contextmanager
def web_connections(testbed: HostTestbed, figures: Counter[str]) -> Iterator[None]:
    """Use a few connections from start to end, and a new one in each round."""
    with ExitStack() as stack:
        lasting = [
            stack.enter_context(closing(_web_connection(testbed))) for _ in range(_LONG_CONNECTIONS)
        ]
        figures.update(connections=len(lasting), connections_broken=0)

        def one_round() -> None:
            for connection in list(lasting):
                if not _is_served(connection):
                    lasting.remove(connection)
                    figures["connections_broken"] += 1
            with closing(_web_connection(testbed)) as fresh:
                figures["connections"] += 1
                figures["connections_broken"] += not _is_served(fresh)

        with _in_rounds(one_round):
            yield


@contextmanager
def transfer_to_host(testbed: HostTestbed, figures: Counter[str]) -> Iterator[None]:
    """Send blocks over one connection to the host's own address, and check each as it arrives."""
    figures.update(host_bytes=0, host_blocks_lost=0)
    with _tcp_socket(testbed, "host") as listener, _tcp_socket(testbed, "client") as sender:
        listener.bind((HOST, 0))
        listener.listen()
        if sender.connect_ex(listener.getsockname()):
            figures["host_blocks_lost"] += 1
            yield
            return
        blocks = random.Random(1)
        with listener.accept()[0] as receiver, receiver.makefile("rb") as received:
            receiver.settimeout(_TIMEOUT)

            def one_round() -> None:
                block = blocks.randbytes(_BLOCK_BYTES)
                try:
                    sender.sendall(block)
                    has_arrived = received.read(len(block)) == block
                except OSError:
                    has_arrived = False
                if has_arrived:
                    figures["host_bytes"] += len(block)
                else:
                    figures["host_blocks_lost"] += 1

            with _in_rounds(one_round):
                yield
