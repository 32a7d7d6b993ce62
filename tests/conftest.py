import secrets
from contextlib import closing

import pytest
from hypothesis import settings

from racksched import load_rack
from racksched.base.localrpc import runtime_folder
from racksched.testbed.network import Network
from tests.support.dataplane import Bench, BuiltinHarness, WiredHarness, XdpHarness
from tests.support.tools import BMV2, XDP

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
PIPES = pytest.param("pipes", marks=pytest.mark.full)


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


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of the data-plane suite, `make test` leaves out Tofino 2's text, which is all but Tofino 1's.

    Each program costs XDP a run of clang, so there it takes only the tests that share one.
    """
    for item in items:
        switch = getattr(item, "callspec", None) and item.callspec.params.get("make_switch")
        shares = "switch" in item.fixturenames and item.path.name == "test_affinity.py"
        if switch == "tofino2" or (switch == "xdp" and not shares):
            item.add_marker(pytest.mark.full)


@pytest.fixture(params=["v1model", "tofino", "tofino2", PIPES, XDP, BMV2])
def make_switch(request):
    """Makes a harness from rack keys: the built-in switch on each target's text, XDP and BMv2."""

    def make(**keys):
        rack = load_rack(**{"servers": 2, "clients": 2} | keys)
        if request.param == "bmv2":
            return request.getfixturevalue("bmv2")(rack)
        if request.param == "xdp":
            return XdpHarness(rack)
        return BuiltinHarness(rack, request.param)

    return make
