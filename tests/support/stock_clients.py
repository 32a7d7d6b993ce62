"""Runs unmodified clients on a testbed's hosts, and reads what they print."""

import re
import secrets

from racksched.testbed.host import dnsperf_figure
from racksched.testbed.network import find_program
from racksched.testbed.stock import PACKAGES
from tests.support.tools import ROOT, needs_program

EXAMPLES = ROOT / "examples"
ANYCAST = "10.0.0.1"


def needs(*programs):
    """Skips a test, naming the first of these stock servers and clients that is missing."""
    program = next((each for each in programs if not find_program(each)), programs[0])
    return needs_program(program, PACKAGES[program])


class Command:
    """A command that is running on a host."""

    def __init__(self, testbed, host, *words):
        self._log = testbed.folder / f"command-{secrets.token_hex(4)}.log"
        self.process = testbed.network.spawn(host, [str(word) for word in words], self._log)

    def output(self):
        """Waits for it to succeed."""
        assert self.process.wait() == 0, self._log.read_text()
        return self._log.read_text()


def on_client(testbed, *words):
    return Command(testbed, "c1", *words).output()


def dnsperf(testbed, *flags, address=ANYCAST):
    """Queries completed and lost, and the rate."""
    output = on_client(testbed, "dnsperf", "-s", address, "-d", EXAMPLES / "queries.txt", *flags)
    return {
        "completed": dnsperf_figure(output, "Queries completed"),
        "lost": dnsperf_figure(output, "Queries lost"),
        "rate": dnsperf_figure(output, "Queries per second"),
    }


def wrk(testbed, *flags):
    """Requests completed, socket errors and the rate, with a new connection for each request."""
    url = f"http://{ANYCAST}/"
    output = on_client(testbed, "wrk", "-t1", "-H", "Connection: close", *flags, url)
    errors = re.search(r"Socket errors:.*", output)
    assert "Non-2xx" not in output
    return {
        "completed": int(re.search(r"(\d+) requests in", output)[1]),
        "errors": errors and errors[0],
        "rate": float(re.search(r"Requests/sec:\s+([\d.]+)", output)[1]),
    }
