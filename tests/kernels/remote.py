"""An XDP program in another kernel, as a device for the data-plane suite.

Python is some twenty times slower in an emulated machine. So the tests, the controller and the
compilers stay here, and only loading the program, writing its tables and running frames through it
happen there, in `guest.py`.
"""

import multiprocessing
import shlex
import subprocess
import sys

from racksched import RackSchedError
from racksched.codegen.generate import ENTRY_FILE
from racksched.compiler.lower import lower
from racksched.switches.xdp.program import build, fast_builds
from tests.kernels.machine import qemu_command
from tests.support.local_device import LocalDevice

PATIENCE = 600  # seconds


class Machine:
    """An emulated machine that runs `guest.py` until it is closed. `folder` must be empty."""

    def __init__(self, series, folder):
        self._connection, theirs = multiprocessing.Pipe()
        script = shlex.join([sys.executable, "-m", "tests.kernels.guest"])
        command = qemu_command(series, script, folder)
        command += ["-chardev", f"socket,id=calls,fd={theirs.fileno()}"]
        command += ["-device", "virtio-serial-pci", "-device", "virtserialport,chardev=calls"]
        self._console = folder / "console"
        with theirs, self._console.open("wb") as output:
            streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output}
            self._process = subprocess.Popen(command, pass_fds=[theirs.fileno()], **streams)
        try:
            release = self._answer()
            assert release.startswith(f"{series}."), release
        except BaseException:
            self.close()
            raise

    def _answer(self):
        try:
            if not self._connection.poll(PATIENCE):
                raise EOFError
            result, error = self._connection.recv()
        except EOFError:
            self.close()  # or a late answer would be taken for the next call's
            console = self._console.read_text(errors="replace")
            raise AssertionError(f"the machine gave no answer:\n{console}") from None
        if error:
            raise error
        return result

    def call(self, method, *arguments):
        self._connection.send((method, arguments))
        return self._answer()

    def close(self):
        self._process.kill()
        self._process.wait()
        self._connection.close()


class RemoteDevice(LocalDevice):
    """It loads only the fast program, so a verifier that refuses it fails the test."""

    def __init__(self, machine):
        super().__init__()
        self._call = machine.call

    def load(self, program):
        self._program = program
        lowered = lower(program.files, ENTRY_FILE)
        refusals = []
        for sources in fast_builds(lowered):
            try:
                return self._call("load_object", lowered, build(sources))
            except RackSchedError as error:
                refusals.append(str(error))
        raise AssertionError(refusals)

    def set_flood_groups(self, groups):
        self._call("set_flood_groups", groups)

    def read_table(self, name):
        return self._call("read_table", name)

    def write_table(self, name, insert, modify, delete):
        self._call("write_table", name, insert, modify, delete)

    def read_counter(self, name):
        return self._call("read_counter", name)

    def outputs(self, frame, port):
        return self._call("outputs", frame, port)

    def from_cpu(self, frame):
        return self._call("run_frame", frame, self.ports.cpu)[1]
