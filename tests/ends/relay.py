"""Stands in for the switch on loopback: round-robin, affinity, and a server's leaving."""

import asyncio
import itertools
import selectors
import socket
import threading
from contextlib import asynccontextmanager, suppress

from racksched import Client, Server, load_rack
from racksched.protocol import wire
from racksched.protocol.wire import PacketType
from tests.support.waiting import wait_for

ANYCAST = "127.0.0.2"
PATIENCE = 60


def bound(address=ANYCAST, port=0):
    made = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    made.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
    made.bind((address, port))
    made.settimeout(PATIENCE)
    return made


def rack_keys(switch, servers=1, workers=1, **keys):
    return {
        "servers": [{"address": f"127.0.1.{n + 1}", "workers": workers} for n in range(servers)],
        "clients": [{"address": "127.0.0.4"}],
        "anycast": ANYCAST,
        "l4_port": switch.getsockname()[1],
        "link_delay": 0,
        "policy": "round-robin",
    } | keys


class Relay:
    """`drops(header, payload)` sees every packet but reports; `seen` has them all."""

    def __init__(self, drops=lambda header, payload: False, **keys):
        self.drops, self.seen, self.members = drops, [], []
        self._fronts = [bound()]
        self.keys = rack_keys(self._fronts[0], **keys)
        self.rack = load_rack(**self.keys)
        self._selector = selectors.DefaultSelector()
        self._fronts += [bound(each.address, each.l4_port) for each in self.rack.services[1:]]
        for front in self._fronts:
            self._selector.register(front, selectors.EVENT_READ)
        # A server sees each caller as a socket of the relay's, which cannot forge a sender.
        self._backs, self._holders, self._turn = {}, {}, itertools.count()
        self._running = True
        self._thread = threading.Thread(target=self._run)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._running = False
        self._thread.join()
        for each in (*self._fronts, self._selector, *self._backs.values()):
            each.close()

    def wait_for_servers(self, count=None):
        wait_for(lambda: len(self.members) == (count or len(self.rack.servers)))

    def packets(self, *kinds):
        return [header for header, _ in self.seen if header.type in kinds]

    def move(self, request_id):
        """Send the rest of a request's packets to the next server."""
        place = self.members.index(self._holders[request_id])
        self._holders[request_id] = self.members[(place + 1) % len(self.members)]

    def _run(self):
        while self._running:
            for key, _ in self._selector.select(0.01):
                data, sender = key.fileobj.recvfrom(2048)
                header, payload = wire.decode(data)
                if header.type == PacketType.REPORT:
                    self._note(sender, leaving=header.flags & wire.FLAG_LEAVING)
                    continue
                self.seen.append((header, payload))
                if self.drops(header, payload):
                    continue
                if key.data:
                    self._fronts[header.service].sendto(data, key.data)
                elif self.members or header.request_id in self._holders:
                    self._back(sender).sendto(data, self._holder(header))

    def _note(self, server, leaving):
        if leaving:
            with suppress(ValueError):
                self.members.remove(server)
        elif server not in self.members:
            self.members.append(server)

    def _holder(self, header):
        if header.request_id not in self._holders:
            self._holders[header.request_id] = self.members[next(self._turn) % len(self.members)]
        return self._holders[header.request_id]

    def _back(self, caller):
        if caller not in self._backs:
            self._backs[caller] = bound()
            self._selector.register(self._backs[caller], selectors.EVENT_READ, caller)
        return self._backs[caller]


async def until(condition):
    async with asyncio.timeout(PATIENCE):
        while not condition():
            await asyncio.sleep(0.002)


@asynccontextmanager
async def serving(relay, handler, open_socket=socket.socket, **options):
    """Gives a client, and the servers, which all run on this loop."""
    rack = relay.rack
    servers = [
        Server(rack, each.name, handler, open_socket=open_socket, **options)
        for each in rack.servers
    ]
    tasks = [asyncio.create_task(server.serve()) for server in servers]
    try:
        await until(lambda: len(relay.members) == len(servers))
        async with Client(rack, open_socket=open_socket) as client:
            yield client, servers
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
