"""Runs inside an emulated machine, where it holds an XDP program for `remote.Machine`.

It reads the name and the arguments of a device's method from a serial port, calls the method, and
writes back what that returned or raised.
"""

import os
from multiprocessing.connection import Connection
from pathlib import Path

from racksched.switches.xdp.program import XdpProgram
from tests.support.local_device import LocalDevice


class GuestDevice(LocalDevice):
    def load_object(self, lowered, built):
        self.pipeline = XdpProgram(lowered, built)

    def run_frame(self, frame, port):
        return self.pipeline.process(frame, port)


def serve(connection):
    device = GuestDevice()
    connection.send((os.uname().release, None))
    while True:
        method, arguments = connection.recv()
        try:
            connection.send((getattr(device, method)(*arguments), None))
        except Exception as error:
            connection.send((None, error))


if __name__ == "__main__":
    (port,) = Path("/dev").glob("vport*")
    serve(Connection(os.open(port, os.O_RDWR)))
