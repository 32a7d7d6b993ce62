"""An ordinary host that runs `racksched switch`, with a router between it and its client.

    client 198.51.100.7 -- router -- one LAN: the host 192.0.2.2, and servers 192.0.2.11 and .12

All of it lives in private namespaces. The servers run the examples' NSD and nginx, and have no
route, address or agent for the service. The host drills and the host's benchmark use this.
"""

import os
import re
import secrets
import signal
import time
from collections.abc import Callable
from contextlib import suppress
from importlib.resources import files
from typing import Any

from racksched.base.localrpc import call, runtime_folder
from racksched.errors import RackSchedError
from racksched.rackfile import load_rack
from racksched.testbed.network import Network, Process, find_program, python_module
from racksched.testbed.stock import PACKAGES, check_commands, command_for
from racksched.testbed.wiring import Wiring

ANYCAST, HOST = "192.0.2.53", "192.0.2.2"
SERVERS = {"s1": "192.0.2.11", "s2": "192.0.2.12"}
EXAMPLES = files("racksched.examples")
DNS_RACK = f"""\
deployment: host
anycast: {ANYCAST}
servers:
  - {{address: {SERVERS["s1"]}}}
  - {{address: {SERVERS["s2"]}}}
services:
  - {{name: dns, speaks: dns, l4_port: 53}}
"""
DNS_AND_WEB_RACK = DNS_RACK + "  - {name: web, speaks: tcp, l4_port: 80}\n"

_ADDRESSES = {"client": "198.51.100.7", "host": HOST, **SERVERS}
_EXAMPLE_OF = {"dns": "dns.yaml", "web": "http.yaml"}
_PATIENCE = 120.0  # seconds
# A veth leaves checksums to hardware that is not there, and takes frames from XDP only with GRO.
_OFFLOADS = "tx off tso off gso off txvlan off gro on"


def _gateway(address: str) -> str:
    return address.rpartition(".")[0] + ".1"


def _addressing(name: str) -> str:
    """Return the commands that put a machine's eth0 on its subnet."""
    address = _ADDRESSES[name]
    return (
        f"ip address flush dev eth0 && ip address add {address}/24 dev eth0 && "
        f"ip link set eth0 up && ip route replace default via {_gateway(address)}"
    )


class HostTestbed:
    """The network and its servers are up within `with`. `rack_text` is the host's rack file.

    The machines are called client, host, s1 and s2, and None is the router.
    """

    __test__ = False

    def __init__(self, rack_text: str = DNS_AND_WEB_RACK) -> None:
        self.folder = runtime_folder(f"host-{secrets.token_hex(4)}")
        self.rack_file = self.folder / "rack.yaml"
        self._rack_text = rack_text
        self._switch: Process | None = None
        self._servers: list[Process] = []
        if os.geteuid() != 0:
            raise RackSchedError("the host deployment loads an XDP program; run this with sudo")
        for program in ("dig", "dnsperf", "curl"):
            if not find_program(program):
                raise RackSchedError(
                    f"this needs {program}: sudo apt-get install {PACKAGES[program]}"
                )

    def __enter__(self) -> "HostTestbed":
        hosts = [
            (name, address, f"02:00:00:00:01:{number:02x}", f"to-{name}")
            for number, (name, address) in enumerate(_ADDRESSES.items())
        ]
        wiring = Wiring(hosts, bridges={"lan": [f"to-{name}" for name in ("host", *SERVERS)]})
        wiring.xdp, wiring.environment = True, {"STATE_DIRECTORY": str(self.folder)}
        self.network = Network(wiring, self.folder)
        try:
            self.rack_file.write_text(self._rack_text)
            self._route()
            self._start_servers()
        except BaseException:
            self.network.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self.stop_switch(signal.SIGKILL)
            with suppress(RackSchedError):  # there may be no kept program
                self.run("host", *self._switch_command("--stop"))
        finally:
            self.network.close()

    def _route(self) -> None:
        steps = [
            "echo 1 > /proc/sys/net/ipv4/ip_forward",
            # A bridge otherwise takes the address of a port, which a drill may delete.
            "ip link set lan address 02:00:00:00:01:fe",
            f"ip address add {_gateway(HOST)}/24 dev lan",
            f"ip address add {_gateway(_ADDRESSES['client'])}/24 dev to-client",
            *(f"ethtool -K to-{name} {_OFFLOADS}" for name in _ADDRESSES),
        ]
        self.shell(None, " && ".join(steps))
        for name in _ADDRESSES:
            self.shell(name, _addressing(name))

    def _start_servers(self) -> None:
        rack = load_rack(self.rack_file)
        for service in rack.services:
            example = load_rack(str(EXAMPLES / _EXAMPLE_OF[service.name]))
            check_commands(example)
            for server in rack.servers:
                scratch = self.folder / f"{service.name}-{server.name}"
                command = command_for(example, example.services[0], server, scratch)
                self._servers.append(self.network.spawn(server.name, command, scratch / "log"))
        self.wait_until(
            lambda: all(
                service.l4_port in self.network.listening_ports(server.name, "tcp")
                for service in rack.services
                for server in rack.servers
            ),
            "the servers to start",
        )

    def run(self, machine: str | None, *command: str) -> str:
        """Run a command to its end, and return its output. Raises RackSchedError if it fails."""
        log = self.folder / f"{secrets.token_hex(4)}.log"
        status = self.network.spawn(machine, command, log).wait()
        output = log.read_text(errors="replace")
        if status:
            raise RackSchedError(f"{command[0]} failed on {machine or 'the router'}: {output}")
        return output

    def shell(self, machine: str | None, script: str) -> str:
        """Run a shell script, as `run` does."""
        return self.run(machine, "sh", "-c", script)

    def recreate_host_interface(self) -> None:
        """Delete the host's only interface and make it again, with another MAC address."""
        # Process 1 is the warden, whose namespace is the router.
        self.shell("host", "ip link del eth0 && ip link add eth0 type veth peer to-host netns 1")
        self.shell(None, f"ethtool -K to-host {_OFFLOADS} && ip link set to-host master lan up")
        self.shell("host", f"ethtool -K eth0 {_OFFLOADS} && {_addressing('host')}")

    def _switch_command(self, *words: str) -> list[str]:
        return [*python_module("racksched"), "switch", "--name", self.folder.name, *words]

    def start_switch(self, *flags: str) -> None:
        """Start `racksched switch` on the host, and wait until its controller answers."""
        command = self._switch_command(str(self.rack_file), *flags)
        self._switch = self.network.spawn("host", command, self.folder / "switch.log")
        self.wait_until(self.status, "the switch to start")

    def signal_switch(self, how: int) -> None:
        """Send the running switch a signal that it survives."""
        assert self._switch
        self._switch.send_signal(how)

    def stop_switch(self, how: int = signal.SIGTERM) -> None:
        """End the switch's process, if it runs, and wait until it has gone."""
        if self._switch:
            self._switch.stop(how)
        self._switch = None

    def switch_log(self) -> str:
        """Return all that the switch's processes have printed."""
        return (self.folder / "switch.log").read_text(errors="replace")

    def status(self) -> dict[str, Any]:
        """Return the controller's status, or nothing while no controller answers."""
        try:
            return dict(call(self.folder / "controller.sock", "status"))
        except RackSchedError:
            return {}

    def wait_until(self, condition: Callable[[], object], what: str) -> None:
        """Poll `condition`. Raises RackSchedError if the switch ends, or it takes far too long."""
        give_up_at = time.monotonic() + _PATIENCE
        while not condition():
            if self._switch and self._switch.poll() is not None:
                raise RackSchedError(f"the switch stopped: {self.switch_log().strip()[-500:]}")
            if time.monotonic() > give_up_at:
                raise RackSchedError(f"waited {_PATIENCE:g}s for {what}")
            time.sleep(0.05)


def dnsperf_command(*flags: str) -> list[str]:
    """Return the command that sends the example zone's queries to the anycast address."""
    return ["dnsperf", "-s", ANYCAST, "-d", str(EXAMPLES / "queries.txt"), *flags]


def dnsperf_figure(output: str, name: str) -> float:
    """Read one of dnsperf's statistics, such as "Queries lost"."""
    found = re.search(rf"^\s*{name}:\s*([\d.]+)", output, re.MULTILINE)
    if not found:
        raise RackSchedError(f"dnsperf gave no statistics: {output.strip()[-300:]}")
    return float(found[1])
