"""DNS through `racksched switch` on a shared host, beside dnsdist on the same host and network."""

import sys
from contextlib import contextmanager, suppress
from pathlib import Path

from racksched.switches.xdp.machine import xdp_problem
from racksched.testbed.host import (
    ANYCAST,
    DNS_RACK,
    SERVERS,
    HostTestbed,
    dnsperf_command,
    dnsperf_figure,
)
from tests.bench.targets import by_turns, check, find_process, finish

ROUNDS, SECONDS = 5, 2
# On veths, a sender's thread carries its packet all the way to the next socket. With one thread,
# dnsperf would measure how fast one core does that, and leave the other partly idle.
BOTH_CORES = "-c", "8", "-T", "2"


@contextmanager
def with_racksched():
    with HostTestbed(DNS_RACK) as testbed:
        testbed.start_switch()
        yield testbed


@contextmanager
def with_dnsdist():
    settings = [
        'setSecurityPollSuffix("")',  # or it would ask the Internet for news of itself
        f'setLocal("{ANYCAST}:53")',
        'setACL({"198.51.100.0/24"})',
        "setServerPolicy(leastOutstanding)",
        *(f'newServer({{address="{a}", checkName="www.example.test."}})' for a in SERVERS.values()),
    ]
    with HostTestbed(DNS_RACK) as testbed:
        (path := testbed.folder / "dnsdist.conf").write_text("\n".join(settings))
        testbed.run("host", "ip", "address", "add", f"{ANYCAST}/32", "dev", "eth0")
        command = "dnsdist", "--supervised", "--disable-syslog", "-C", str(path)
        dnsdist = testbed.network.spawn("host", command, testbed.folder / "dnsdist.log")
        testbed.wait_until(lambda: 53 in testbed.network.listening_ports("host", "udp"), "dnsdist")
        yield testbed
        dnsdist.stop()


def queries_answered(testbed):
    output = testbed.run("client", *dnsperf_command("-l", str(SECONDS), "-t", "1", *BOTH_CORES))
    return dnsperf_figure(output, "Queries completed")


def receiving_threads():
    """The /proc folders of the kernel's threads that take frames in from an interface."""
    threads = set()
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if (folder / "comm").read_text().startswith("napi/"):
                threads.add(folder)
    return threads


def receive_in_a_thread(testbed, machine, interface):
    """A veth's frames are otherwise taken in by their sender, whose time they then count in."""
    before = receiving_threads()
    script = f"mount -t sysfs sysfs /sys; echo 1 > /sys/class/net/{interface}/threaded"
    testbed.run(machine, "unshare", "--mount", "sh", "-ec", script)
    return receiving_threads() - before


def cpu_seconds(processes):
    threads = (thread for process in processes for thread in (process / "task").iterdir())
    return sum(int((thread / "schedstat").read_text().split()[0]) for thread in threads) / 1e9


def cost_meter(testbed, *command):
    """Gives a function that measures the host's own microseconds of CPU for each query.

    Those are the balancer's, whose `command` has these words, and the kernel's on its interface.
    """
    receive_in_a_thread(testbed, None, "to-host")
    balancer = find_process(*command, testbed.folder.name)
    processes = {balancer, *receive_in_a_thread(testbed, "host", "eth0")}

    def measure():
        before = cpu_seconds(processes)
        queries = queries_answered(testbed)
        return 1e6 * (cpu_seconds(processes) - before) / queries

    return measure


if problem := xdp_problem():
    sys.exit(problem)
with with_racksched() as first, with_dnsdist() as second:
    ours, theirs = by_turns(
        ROUNDS,
        lambda: queries_answered(first) / SECONDS,
        lambda: queries_answered(second) / SECONDS,
    )
    what = f"{ours:,.0f} queries a second through a host, over dnsdist's {theirs:,.0f}"
    check(what, ours / theirs, above=2)

    ours, theirs = by_turns(
        ROUNDS, cost_meter(first, "switch", "--name"), cost_meter(second, "dnsdist")
    )
    what = f"dnsdist's {theirs:.1f} us of the host's CPU for a query, over our {ours:.1f} us"
    check(what, theirs / ours, above=2)
finish()
