"""What every test shares: the switches of the data-plane suite, and the summary of skips."""

import secrets
from collections import Counter
from contextlib import ExitStack, closing
from functools import cache

import pytest
from hypothesis import settings

from racksched import load_rack
from racksched.base.localrpc import runtime_folder
from racksched.testbed.network import Network
from tests.kernels.remote import Machine, RemoteDevice
from tests.support.dataplane import Bench, BuiltinHarness, DeviceHarness, WiredHarness, XdpHarness
from tests.support.tools import BMV2, ON_DEBIAN, SERIES_OF, XDP

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
PIPES = pytest.param("pipes", marks=pytest.mark.full)
POLICY_TESTS = ("test_policies.py", "test_policy_files.py", "test_tree.py")


@pytest.fixture(scope="session", autouse=True)
def private_state_home(tmp_path_factory):
    """Keep the state files of the controllers that tests start out of the user's home."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
        patch.delenv("STATE_DIRECTORY", raising=False)
        yield


def bench_network():
    return closing(Network(Bench.WIRING, runtime_folder(f"test-{secrets.token_hex(4)}")))


@pytest.fixture(scope="session")
def bmv2():
    """Makes harnesses on one BMv2, which gets a fresh program for each."""
    with (
        bench_network() as network,
        closing(Bench(network, "bmv2")) as bench,
        closing(bench.connect()) as device,
    ):
        yield lambda rack: WiredHarness(rack, bench, device)


@pytest.fixture(scope="session")
def debian(tmp_path_factory):
    """Gives an emulated machine with a series of Debian's kernel, which boots at its first use."""
    with ExitStack() as running:

        @cache
        def machine(series):
            folder = tmp_path_factory.mktemp("machine")
            return running.enter_context(closing(Machine(series, folder)))

        yield machine


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Decide which switches of the data-plane suite are left to `make test-full`, and to CI.

    Tofino 2's text is nearly Tofino 1's. Each program costs XDP a run of clang, so `make test`
    gives XDP only the tests that share one program, and CI adds the tests of the policies.
    """
    for item in items:
        switch = getattr(item, "callspec", None) and item.callspec.params.get("make_switch")
        shares = "switch" in item.fixturenames and item.path.name == "test_affinity.py"
        if switch == "tofino2" or (switch == "xdp" and not shares):
            item.add_marker(pytest.mark.full)
        if switch == "xdp" and item.path.name in POLICY_TESTS:
            item.add_marker(pytest.mark.ci)


def pytest_terminal_summary(terminalreporter):
    """Print one line for each missing tool, however many tests it kept from running."""
    skipped = terminalreporter.stats.get("skipped", [])
    reasons = Counter(report.longrepr[2].removeprefix("Skipped: ") for report in skipped)
    for reason, count in sorted(reasons.items()):
        terminalreporter.write_line(f"{count:>4} skipped: {reason}")


@pytest.fixture(params=["v1model", "tofino", "tofino2", PIPES, XDP, *ON_DEBIAN, BMV2])
def make_switch(request):
    """Makes a harness from rack keys.

    Its switch is the built-in one on each target's text, XDP here and on Debian's kernels, or BMv2.
    """

    def make(**keys):
        rack = load_rack(**{"servers": 2, "clients": 2} | keys)
        if request.param == "bmv2":
            return request.getfixturevalue("bmv2")(rack)
        if request.param == "xdp":
            return XdpHarness(rack)
        if request.param in SERIES_OF:
            machine = request.getfixturevalue("debian")(SERIES_OF[request.param])
            return DeviceHarness(rack, RemoteDevice(machine))
        return BuiltinHarness(rack, request.param)

    return make
