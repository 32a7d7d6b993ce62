"""Drills of the host deployment: the real `racksched switch`, NSD and nginx, behind a router.

The other drills load a rack with RackSched's own protocol and audit its journals. These use
unmodified clients and servers, and judge only by what the client sees.
"""

import signal
import socket
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from racksched.controller.probes.questions import question_for
from racksched.errors import RackSchedError
from racksched.rackfile import load_rack
from racksched.testbed.drills.host_load import dns_queries, transfer_to_host, web_connections
from racksched.testbed.host import ANYCAST, DNS_AND_WEB_RACK, SERVERS, HostTestbed

# All in seconds. After a change, traffic runs for long enough that a lost query has timed out.
_SETTLE = 2.5
_PROMISED_RECOVERY, _LONGEST_RECOVERY = 2.0, 8.0
_QUERY_TIMEOUT = 0.1
_ANSWERS_IN_A_ROW = 20


class HostDrill:
    """One drill on a fresh host. Without its `remedy`, it should break a promise."""

    def __init__(self, remedy: bool = True) -> None:
        self.remedy = remedy
        self.testbed = HostTestbed()
        self.figures: Counter[str] = Counter()
        self.promises: dict[str, bool] = {}

    def script(self) -> None:
        """Start the switch, inject the faults under load, and record the promises."""
        raise NotImplementedError

    def run(self) -> dict[str, Any]:
        """Return the drill's figures, its "promises", and "problems" for the broken ones."""
        with self.testbed:
            self.script()
        broken = [f"broken: {promise}" for promise, held in self.promises.items() if not held]
        return {**self.figures, "promises": self.promises, "problems": broken}

    def _client_prints(self, expected: str, *command: str) -> bool:
        try:
            return expected in self.testbed.run("client", *command)
        except RackSchedError:
            return False

    def _promise_no_loss(self) -> None:
        figures = self.figures
        self.promises["no query was lost"] = figures["queries"] > 0 == figures["queries_lost"]
        self.promises["no connection broke"] = figures["connections_broken"] == 0

    def _promise_host_unharmed(self, promise: str) -> None:
        self.promises[promise] = self.figures["host_blocks_lost"] == 0


class Sharing(HostDrill):
    """The services and the host's own traffic share one interface, and the switch is killed."""

    def script(self) -> None:
        """Serve unmodified clients beside a transfer to the host, then `kill -9` the switch."""
        testbed, figures = self.testbed, self.figures
        if self.remedy:
            testbed.start_switch()
        with transfer_to_host(testbed, figures):
            with dns_queries(testbed, figures), web_connections(testbed, figures):
                for transport in ("+notcp", "+tcp"):
                    self.promises[f"dig {transport} was answered"] = self._client_prints(
                        "192.0.2.80",
                        "dig",
                        f"@{ANYCAST}",
                        "+tries=1",
                        transport,
                        "www.example.test",
                    )
                self.promises["curl was answered"] = self._client_prints(
                    "Hello from", "curl", "-q", "--noproxy", "*", "-sm5", f"http://{ANYCAST}/"
                )
                time.sleep(_SETTLE)
            self._promise_no_loss()
            self._promise_host_unharmed("a transfer to the host itself was unharmed")
            testbed.stop_switch(signal.SIGKILL)
            time.sleep(1)
        with transfer_to_host(testbed, figures):  # a new connection must work too
            self._promise_host_unharmed("the host was reachable after kill -9")


class Restarts(HostDrill):
    """The switch is restarted, upgraded and reloaded under load. The remedy is `--keep`."""

    def script(self) -> None:
        """Make each kind of change in turn, while queries and connections go on."""
        testbed, figures = self.testbed, self.figures
        flags = ["--keep"] if self.remedy else []
        testbed.start_switch(*flags)
        with dns_queries(testbed, figures), web_connections(testbed, figures):
            for how, policy in ((signal.SIGTERM, ""), (signal.SIGKILL, "policy: round-robin\n")):
                time.sleep(1)
                testbed.stop_switch(how)
                testbed.rack_file.write_text(DNS_AND_WEB_RACK + policy)
                testbed.start_switch(*flags)
            self.promises["a restart changed the policy"] = self._policy() == "round-robin"

            self._reload(DNS_AND_WEB_RACK + "policy: power-of-k\n")
            testbed.wait_until(lambda: self._policy() == "power-of-k", "SIGHUP's new policy")

            log_before = testbed.switch_log()
            self._reload(DNS_AND_WEB_RACK + "polcy: random\n")
            testbed.wait_until(
                lambda: "polcy" in testbed.switch_log().removeprefix(log_before),
                "the switch to refuse a bad file",
            )
            time.sleep(_SETTLE)
            self.promises["a bad file changed nothing"] = self._policy() == "power-of-k"
        self._promise_no_loss()

    def _policy(self) -> str | None:
        return self.testbed.status().get("policy")

    def _reload(self, text: str) -> None:
        self.testbed.rack_file.write_text(text)
        self.testbed.signal_switch(signal.SIGHUP)


class Neighbours(HostDrill):
    """The network changes under the switch. The remedy is that its process follows the kernel."""

    def script(self) -> None:
        """Give every server a new MAC address, and then make the host's interface anew."""
        testbed = self.testbed
        testbed.start_switch("--keep")
        self._seconds_until_served()
        if not self.remedy:
            testbed.stop_switch()
        self._recover_from("new_macs", "new MAC addresses", self._change_macs)
        self._recover_from("new_interface", "a new interface", testbed.recreate_host_interface)

    def _change_macs(self) -> None:
        # Every server at once, so that none can hide the others' absence.
        for number, name in enumerate(SERVERS):
            self.testbed.shell(name, f"ip link set eth0 address 02:00:00:00:02:{number:02x}")

    def _recover_from(self, figure: str, words: str, fault: Callable[[], None]) -> None:
        fault()
        seconds = self._seconds_until_served()
        self.figures[f"ms_after_{figure}"] = round(1000 * seconds)
        promise = f"service was back within {_PROMISED_RECOVERY:g} s of {words}"
        self.promises[promise] = seconds <= _PROMISED_RECOVERY

    def _seconds_until_served(self) -> float:
        """Ask one query at a time, and return when an unbroken run of answers began."""
        dns = load_rack(self.testbed.rack_file).services[0]
        began = run_began = time.monotonic()
        answers = 0
        while answers < _ANSWERS_IN_A_ROW and run_began - began < _LONGEST_RECOVERY:
            with self.testbed.network.socket("client", socket.AF_INET, socket.SOCK_DGRAM, 0) as udp:
                udp.settimeout(_QUERY_TIMEOUT)
                udp.sendto(question_for(dns).payload, (ANYCAST, dns.l4_port))
                try:
                    udp.recv(512)
                    answers += 1
                except OSError:
                    answers, run_began = 0, time.monotonic()
        return run_began - began


HOST_DRILLS: dict[str, type[HostDrill]] = {
    "host-sharing": Sharing,
    "host-restart": Restarts,
    "host-neighbours": Neighbours,
}
