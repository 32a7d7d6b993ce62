"""What a user's test gets from the `start_rack` fixture."""

from typing import Any

from racksched.client.api import Client
from racksched.server_agent.handlers import Handler
from racksched.server_agent.server import Server
from racksched.testbed.testbed import Testbed


class RunningRack:
    """A rack that is up. `rack` is its model, with every default filled in."""

    def __init__(self, testbed: Testbed) -> None:
        self.rack = testbed.rack
        self._testbed = testbed

    def client(self, name: str | None = None) -> Client:
        """Return a client in this process, with its sockets on that host or the first client."""
        name = name or self.rack.clients[0].name
        return Client(self.rack, name, open_socket=self._testbed.sockets(name))

    def server(self, name: str, handler: Handler, *, processes: bool = False) -> Server:
        """Return a server with its sockets on that host, in a rack started with `agents=False`."""
        sockets = self._testbed.sockets(name)
        return Server(self.rack, name, handler, processes=processes, open_socket=sockets)

    def status(self) -> dict[str, Any]:
        """Return what `racksched status --json` prints, with the ReqTable read just now."""
        return self._testbed.status(read_table=True)
