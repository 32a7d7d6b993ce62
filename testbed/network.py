"""A handle, from outside, on a Mininet network inside private namespaces.

The network is built by the namespaces' first process, `warden.py`. This side asks that process,
over a Unix socket, to run commands and open sockets on the network's hosts.
"""

import json
import os
import select
import shutil
import signal
import socket
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from racksched.base.localrpc import Channel, NobodyListening, call
from racksched.errors import RackSchedError
from racksched.testbed.wiring import Wiring

# Each helper, and the Debian or Ubuntu package that has it.
HELPERS = {
    "unshare": "util-linux",
    "ip": "iproute2",
    "ifconfig": "net-tools",
    "ethtool": "ethtool",
    "mnexec": "mininet",
}


def _environment() -> dict[str, str]:
    """Add to PATH the sbin folders, which an ordinary user's lacks, and this Python's own."""
    folders = os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin", Path(sys.executable).parent
    return {**os.environ, "PATH": os.pathsep.join(map(str, folders))}


def find_program(name: str) -> str | None:
    """Return the path of a program that a testbed's host could run, or None."""
    return shutil.which(name, path=_environment()["PATH"])


def missing_packages() -> list[str]:
    """Return the packages to install for the helpers that Mininet needs."""
    return [package for helper, package in HELPERS.items() if not find_program(helper)]


def _unshare() -> list[str]:
    user = [] if os.geteuid() == 0 else ["--user", "--map-root-user"]
    return ["unshare", *user, "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]


def namespace_problem() -> str | None:
    """Say why this user cannot make namespaces here, with the remedy, or return None."""
    if sys.platform != "linux" or not shutil.which("unshare"):
        return "the testbed needs Linux and its unshare; generate and simulate run anywhere"
    # Some kernels grant the namespace and then withhold every right in it, so use one.
    probe = [*_unshare(), "mount", "-t", "sysfs", "sysfs", "/sys"]
    if subprocess.run(probe, capture_output=True, env=_environment()).returncode == 0:
        return None
    if os.geteuid() == 0:
        return "the testbed needs to make namespaces; in a container, run with --privileged"
    return "this kernel does not let you make user namespaces; run the testbed with sudo"


def machine_problem() -> str | None:
    """Say why no testbed can start on this machine, with the remedy, or return None."""
    if problem := namespace_problem():
        return problem
    if missing := missing_packages():
        return f"the testbed needs helpers: sudo apt-get install {' '.join(missing)}"
    return None


def check_machine() -> None:
    """Raise RackSchedError if no testbed can start on this machine."""
    if problem := machine_problem():
        raise RackSchedError(problem)


class Process:
    """A command that runs inside a network. It is killed if this object, or our process, goes."""

    def __init__(
        self, folder: Path, host: str | None, command: Sequence[str], stdio: Sequence[int]
    ) -> None:
        """Start `command` on `host` of the network in `folder`, or beside its switch for None.

        `stdio` are its three standard descriptors. Raises InputError if it cannot be run.
        """
        self._channel = Channel.open(folder / "network.sock")
        self._status: int | None = None
        request = {"op": "spawn", "host": host, "command": list(command), "folder": os.getcwd()}
        try:
            self._channel.send(request | {"environment": _environment()}, stdio)
            self.pid: int = self._channel.result()[0]  # as the network's own processes see it
        except BaseException:
            self._channel.socket.close()
            raise

    def poll(self) -> int | None:
        """Return its exit status, or None if it is still running."""
        if self._status is None:
            poller = select.poll()
            poller.register(self._channel.socket, select.POLLIN)
            return self.wait() if poller.poll(0) else None
        return self._status

    def wait(self) -> int:
        """Wait for it to end. Return its exit status, or minus the signal that ended it."""
        if self._status is None:
            try:
                self._status = int(self._channel.result()[0])
            except NobodyListening:
                self._status = -signal.SIGKILL
            self._channel.socket.close()
        return self._status

    def renice(self, nice: int) -> None:
        """Set the scheduling priority of the process and its children."""
        with suppress(OSError):
            self._channel.send({"nice": nice})

    def send_signal(self, how: int) -> None:
        """Signal the process and its children."""
        with suppress(OSError):
            self._channel.send(int(how))

    def stop(self, how: int = signal.SIGKILL) -> int:
        """Signal it, wait for it to end, and return its exit status."""
        self.send_signal(how)
        return self.wait()


class Network:
    """Hosts and links in namespaces of their own, which last until `close` or our own end."""

    def __init__(self, wiring: Wiring, folder: Path) -> None:
        """Build `wiring`, with sockets and logs in `folder`. Raises RackSchedError if it cannot."""
        check_machine()
        self.folder = folder
        with suppress(NobodyListening):
            Channel.open(folder / "network.sock").socket.close()
            raise RackSchedError(f"a rack called {folder.name} is up already; give another --name")
        folder.mkdir(mode=0o700, exist_ok=True)
        self._warden = subprocess.Popen(
            [*_unshare(), *python_module("racksched.testbed.warden"), str(folder)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=_environment(),
            text=True,
            # Out of reach of the terminal's Ctrl-C, so that we close it in order.
            start_new_session=True,
        )
        assert self._warden.stdin and self._warden.stdout
        try:
            print(json.dumps(asdict(wiring)), file=self._warden.stdin, flush=True)
            said = ["it ended without a word"]
            for line in self._warden.stdout:
                if line == "ready\n":
                    return
                said.append(line.strip())
            raise RackSchedError(f"Mininet could not start: {said[-1]}")
        except BaseException:
            self.close()
            raise

    def spawn(self, host: str | None, command: Sequence[str], log: Path) -> Process:
        """Start `command` on `host`, or beside the switch for None, with its output in `log`."""
        with open(os.devnull) as nothing, log.open("a") as output:
            stdio = nothing.fileno(), output.fileno(), output.fileno()
            return Process(self.folder, host, command, stdio)

    def socket(self, host: str | None, family: int, kind: int, protocol: int) -> socket.socket:
        """Return a socket that lives on `host`, for use from this process."""
        return open_socket(self.folder, host, family, kind, protocol)

    def listening_ports(self, host: str | None, transport: str) -> list[int]:
        """Return the `udp` or `tcp` ports on which something listens on `host`."""
        ports: list[int] = call(
            self.folder / "network.sock", "ports", host=host, transport=transport
        )
        return ports

    def close(self) -> None:
        """End every process in the network, and remove its folder."""
        with suppress(BrokenPipeError):
            self._warden.__exit__(None, None, None)
        shutil.rmtree(self.folder, ignore_errors=True)


def open_socket(
    folder: Path, host: str | None, family: int, kind: int, protocol: int
) -> socket.socket:
    """Return a socket that lives on `host` of the network in `folder`."""
    channel = Channel.open(folder / "network.sock")
    with channel.socket:
        channel.send({"op": "socket", "host": host, "kind": [family, kind, protocol]})
        return socket.socket(family, kind, protocol, channel.result()[1][0])


def python_module(module: str) -> list[str]:
    """Return the command that runs a module with this Python.

    -P keeps a user's own files in the current folder from shadowing any module.
    """
    return [sys.executable, "-P", "-m", module]
