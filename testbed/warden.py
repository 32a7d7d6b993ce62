"""The first process of a testbed's namespaces. When it ends, the kernel ends all the rest.

It builds the topology, then starts processes and opens sockets on request. It ends when its
standard input does, which happens however its parent dies.
"""

import ctypes
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

from racksched.base.localrpc import Call, RpcServer
from racksched.errors import InputError, RackSchedError
from racksched.testbed.topology import build

_CLONE_NEWNET = 0x40000000
# As /proc shows them: TCP_LISTEN, and TCP_CLOSE, which is a bound UDP socket with no peer.
_LISTENING_STATES = {"tcp": "0A", "udp": "07"}


class Warden:
    """Answers the calls that `network.Network` makes from outside the namespaces."""

    def __init__(self, pids: dict[str, int], environment: dict[str, str]) -> None:
        """`pids` has a process in each host's namespace. Every command gets `environment`."""
        self._environment = environment
        self._pids = pids

    def answer(self, call: Call) -> Any:
        """Open a socket, list the listening ports, or run a command until it ends."""
        if call.request["op"] == "socket":
            self._enter(call.request["host"])
            with socket.socket(*call.request["kind"]) as made:
                call.channel.send({"result": None}, [made.fileno()])
            return None
        if call.request["op"] == "ports":
            self._enter(call.request["host"])
            return _listening_ports(call.request["transport"])
        return self._spawn(call)

    def _enter(self, host: str | None) -> None:
        """Move this thread to `host`. Each call has a thread of its own, so no other moves."""
        if host is None:
            return
        if host.lower() not in self._pids:
            raise InputError(f"unknown host {host!r}; choose from {', '.join(self._pids)}")
        with open(f"/proc/{self._pids[host.lower()]}/ns/net") as namespace:
            if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), _CLONE_NEWNET):
                raise RackSchedError(f"cannot enter {host}: {os.strerror(ctypes.get_errno())}")

    def _spawn(self, call: Call) -> int:
        request, (stdin, stdout, stderr) = call.request, call.descriptors
        try:
            self._enter(request["host"])
            process = subprocess.Popen(
                request["command"],
                stdin=stdin,
                stdout=stdout,
                stderr=stderr,
                cwd=request["folder"],
                env=request["environment"] | self._environment,
                start_new_session=True,
            )
        except OSError as error:
            raise InputError(f"cannot run {request['command'][0]}: {error.strerror}") from None
        finally:
            for descriptor in call.descriptors:
                os.close(descriptor)

        def relay_signals() -> None:
            # The caller sends signals' numbers and changes of priority. Its going means SIGKILL.
            message: Any = None
            while message != signal.SIGKILL:
                try:
                    message = call.channel.receive()[0]
                except OSError:
                    message = signal.SIGKILL
                with suppress(OSError):
                    if process.returncode is None and isinstance(message, dict):
                        _renice(process.pid, message["nice"])
                    elif process.returncode is None:
                        os.killpg(process.pid, message)

        call.channel.send({"result": process.pid})
        threading.Thread(target=relay_signals, daemon=True).start()
        return process.wait()


def _listening_ports(transport: str) -> list[int]:
    """Read them from the kernel's tables of this thread's sockets, over IPv4 and IPv6."""
    ports = []
    for table in Path("/proc/thread-self/net").glob(f"{transport}*"):
        if table.name in (transport, f"{transport}6"):
            for row in table.read_text().splitlines()[1:]:
                _, local, _, state, *_ = row.split()
                if state == _LISTENING_STATES[transport]:
                    ports.append(int(local.rpartition(":")[2], 16))
    return ports


def _renice(leader: int, nice: int) -> None:
    os.setpriority(os.PRIO_PGRP, leader, nice)
    # Where sessions are scheduled as groups, only this counts between them.
    Path(f"/proc/{leader}/autogroup").write_text(str(nice))


def main() -> None:
    """Build the wiring that arrives on standard input, and serve until that input ends."""
    folder = Path(sys.argv[1])
    try:
        network, pids = build(wiring := json.loads(sys.stdin.readline()))
        with RpcServer(folder / "network.sock", Warden(pids, wiring["environment"]).answer):
            print("ready", flush=True)
            sys.stdin.read()
        del network
    except BaseException as error:
        print(" ".join(f"{type(error).__name__}: {error}".split()), flush=True)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        os._exit(0)


if __name__ == "__main__":
    main()
