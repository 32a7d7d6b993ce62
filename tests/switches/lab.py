"""Network namespaces that a test cables by hand, as an operator would, for `racksched switch`.

Nothing in a lab can reach any other network. Its namespaces end with the processes that hold them.
"""

import json
import os
import secrets
import signal
import subprocess
import sys
from contextlib import suppress

import pytest

from tests.support.tools import RACKSCHED
from tests.support.waiting import wait_for

# tests/kernels sets this. Such a machine has pairs of virtio_net cards.
IS_EMULATED = "RACKSCHED_EMULATED_MACHINE" in os.environ
PATIENCE = 180
SWITCH = "switch"
CALL = """
import asyncio, sys, racksched
async def call():
    async with racksched.Client(racksched.load_rack(sys.argv[1])) as client:
        for _ in range(20):
            print((await client.call(b"hello")).decode())
asyncio.run(call())
"""
SERVE = """
import sys, racksched
async def say_own_name(request):
    return sys.argv[2].encode()
racksched.Server(racksched.load_rack(sys.argv[1]), sys.argv[2], say_own_name).run()
"""


class Lab:
    def __init__(self, folder):
        self.folder, self.name = folder, f"test-{secrets.token_hex(4)}"
        self.rack_file = folder / "rack.yaml"
        self.environment = os.environ | {
            "PATH": f"{os.environ['PATH']}:/usr/sbin:/sbin",
            "XDG_STATE_HOME": str(folder),
        }
        self._holders, self._processes, self._cards = {}, [], []

    def close(self):
        for process in self._processes:
            with suppress(ProcessLookupError):
                process.send_signal(signal.SIGKILL)
            process.wait()
        for host, name, first_name in self._cards:
            self.run(host, f"ip link set {name} down")
            self.run(host, f"ip link set {name} name {first_name} netns {os.getpid()}")
        for holder in self._holders.values():
            holder.communicate()

    def _pid(self, host):
        if host not in self._holders:
            setup = "ip link set lo up; echo; exec cat"
            self._holders[host] = holder = subprocess.Popen(
                ["unshare", "--net", "sh", "-c", setup],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=self.environment,
            )
            holder.stdout.readline()
        return self._holders[host].pid

    def _command(self, host, words):
        words = ["sh", "-ec", words] if isinstance(words, str) else list(map(str, words))
        return ["nsenter", f"--net=/proc/{self._pid(host)}/ns/net", *words]

    def run(self, host, words, check=True):
        """Runs a shell line, or a list of words, and returns what it did."""
        done = subprocess.run(
            self._command(host, words),
            capture_output=True,
            text=True,
            env=self.environment,
            timeout=PATIENCE,
        )
        assert not (check and done.returncode), (words, done.stdout, done.stderr)
        return done

    def start(self, host, words, log=None):
        with (self.folder / (log or f"{host}.log")).open("a") as output:
            process = subprocess.Popen(
                self._command(host, words),
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                env=self.environment,
            )
        self._processes.append(process)
        return process

    def log(self, name=SWITCH):
        return (self.folder / f"{name}.log").read_text()

    def cable(self, one, name, other, far_name="eth0", virtio=False):
        """Joins two hosts. Both ends are up, with no offloads changed."""
        ends = (one, name), (other, far_name)
        if virtio:
            number = len(self._cards) // 2
            for (host, new), card in zip(ends, (f"card{number}", f"peer{number}"), strict=True):
                moving = ["ip", "link", "set", card, "netns", str(self._pid(host)), "name", new]
                subprocess.run(moving, check=True, env=self.environment)
                self._cards.append((host, new, card))
        else:
            far = f"peer name {far_name} netns {self._pid(other)}"
            self.run(one, f"ip link add name {name} type veth {far}")
        for host, end in ends:
            self.run(host, f"ip link set dev {end} up")

    def racksched(self, *words, check=True):
        """Runs a command beside the switch."""
        return self.run(SWITCH, [*RACKSCHED, *words, "--name", self.name], check)

    def status(self):
        return json.loads(self.racksched("status", "--json").stdout)

    def start_switch(self, *flags, rack=None, wrapper=()):
        """Returns once it has taken charge."""
        words = [*wrapper, *RACKSCHED, "switch", rack or self.rack_file, "--name", self.name]
        (self.folder / "switch.log").write_text("")
        process = self.start(SWITCH, [*words, *flags])
        sign = "waiting for" if "--no-controller" in flags else "programmed the switch"
        self.wait(lambda: sign in self.log() or process.poll() is not None)
        assert process.poll() is None, self.log()
        return process

    def serve_own_name(self, host):
        """Starts a RackSched server that answers each request with its own name."""
        return self.start(host, [sys.executable, "-c", SERVE, self.rack_file, host])

    def servers_that_answer(self, client):
        done = self.run(client, [sys.executable, "-c", CALL, self.rack_file], check=False)
        return set(done.stdout.split())

    def links(self):
        return self.run(SWITCH, "ip -d link").stdout

    def wait(self, condition):
        """Like `wait_for`, but a failure shows the switch's log."""
        try:
            return wait_for(condition, PATIENCE)
        except AssertionError:
            pytest.fail(f"it never came true; the switch said:\n{self.log()}")

    def wait_for_log(self, text, times=1):
        self.wait(lambda: self.log().count(text) >= times)

    def need(self, *words):
        """Skips the test unless this kernel can make such an interface."""
        self.run("trial", "ip link add name low type veth")
        if self.run("trial", ["ip", "link", "add", *words], check=False).returncode:
            pytest.skip("this kernel lacks bonds or VLANs; tests/kernels runs these on Debian's")
