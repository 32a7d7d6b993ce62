"""A handle, from outside, on a Mininet network inside private namespaces."""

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

from racksched.base.localrpc import Channel, NobodyListening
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
    """An ordinary user's PATH lacks the sbin folders."""
    return {**os.environ, "PATH": f"{os.environ.get('PATH', os.defpath)}:/usr/sbin:/sbin"}


def find_program(name: str) -> str | None:
    """Return the path of a program that a testbed's host could run, or None."""
    return shutil.which(name, path=_environment()["PATH"])


def missing_packages() -> list[str]:
    return [package for helper, package in HELPERS.items() if not find_program(helper)]


def _unshare() -> list[str]:
    user = [] if os.geteuid() == 0 else ["--user", "--map-root-user"]
    return ["unshare", *user, "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]


def namespace_problem() -> str | None:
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
    if problem := machine_problem():
        raise RackSchedError(problem)


class Process:
    """Runs on a host of the network in `folder`, or beside its switch. Ends with this object."""

    def __init__(
        self, folder: Path, host: str | None, command: Sequence[str], stdio: Sequence[int]
    ) -> None:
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
        if self._status is None:
            poller = select.poll()
            poller.register(self._channel.socket, select.POLLIN)
            return self.wait() if poller.poll(0) else None
        return self._status

    def wait(self) -> int:
        if self._status is None:
            try:
                self._status = int(self._channel.result()[0])
            except NobodyListening:
                self._status = -signal.SIGKILL
            self._channel.socket.close()
        return self._status

    def renice(self, nice: int) -> None:
        with suppress(OSError):
            self._channel.send({"nice": nice})

    def stop(self, how: int = signal.SIGKILL) -> int:
        with suppress(OSError):
            self._channel.send(int(how))
        return self.wait()


class Network:
    def __init__(self, wiring: Wiring, folder: Path) -> None:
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
        with open(os.devnull) as nothing, log.open("a") as output:
            stdio = nothing.fileno(), output.fileno(), output.fileno()
            return Process(self.folder, host, command, stdio)

    def socket(self, host: str | None, family: int, kind: int, protocol: int) -> socket.socket:
        """A socket that lives on `host`, for use from this process."""
        return open_socket(self.folder, host, family, kind, protocol)

    def close(self) -> None:
        with suppress(BrokenPipeError):
            self._warden.__exit__(None, None, None)
        shutil.rmtree(self.folder, ignore_errors=True)


def open_socket(
    folder: Path, host: str | None, family: int, kind: int, protocol: int
) -> socket.socket:
    channel = Channel.open(folder / "network.sock")
    with channel.socket:
        channel.send({"op": "socket", "host": host, "kind": [family, kind, protocol]})
        return socket.socket(family, kind, protocol, channel.result()[1][0])


def python_module(module: str) -> list[str]:
    """-P keeps a user's own files in the current folder from shadowing anything."""
    return [sys.executable, "-P", "-m", module]
