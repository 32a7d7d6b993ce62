"""Handlers and drivers in C, as a rack file names them."""

import socket
from pathlib import Path

import pytest

from racksched import InputError, RackSchedError, load_rack
from racksched.client.load import LoadGenerator, LoadOptions
from racksched.native import check_user_code, problem
from racksched.server_agent.native import NativeServers
from tests.ends.loopback import needs_compiler, offer, synthetic_server
from tests.ends.relay import Relay
from tests.support.tools import ROOT

pytestmark = needs_compiler
TIMING = {"deadline": "50s", "max_age": "100s"}
CODE = """
#include <racksched.h>
#include <string.h>
racksched_code add_setup(const char *server, void **context) {
    *context = "+";
    return strcmp(server, "s1") ? racksched_fail("only s1") : RACKSCHED_OK;
}
racksched_code add(racksched_request *request, void *context) {
    racksched_reply(request, request->payload, request->size);
    return racksched_reply(request, context, 1);
}
size_t right(uint64_t random, void *payload, size_t room) {
    memset(payload, (int)random, room);
    return random % room;
}
racksched_code right_check(const void *sent, size_t size, const void *reply, size_t reply_size) {
    int same = reply_size == size + 1 && !memcmp(sent, reply, size) && ((char *)reply)[size] == '+';
    return same ? RACKSCHED_OK : racksched_fail("mangled");
}
size_t wrong(uint64_t random, void *payload, size_t room) { return 0; }
racksched_code wrong_check(const void *sent, size_t size, const void *reply, size_t reply_size) {
    return racksched_fail("never happy");
}
"""


def test_handlers_and_drivers_are_built_and_run_beside_a_synthetic_service(tmp_path):
    (code := tmp_path / "code.c").write_text(CODE)
    each = {"workload": "fixed(1000)", "load": 0.1}
    keys = {
        "services": [
            {"name": "real", "handler": f"{code}:add"},
            {"name": "plain"},
        ],
        "traffic": [
            each | {"name": "right", "driver": f"{code}:right"},
            each | {"name": "wrong", "driver": f"{code}:wrong"},
            each | {"name": "plain", "service": "plain"},
        ],
    }
    with (
        Relay(timing=TIMING, **keys) as relay,
        synthetic_server("native", relay.rack, "s1", tmp_path),
    ):
        relay.wait_for_servers()
        offered = offer("native", relay.rack, LoadOptions(0.1))
    assert {(each.traffic, each.result, each.reply) for each in offered.outcomes} == {
        (0, "completed", b""),
        (1, "failed", b"never happy"),
        (2, "completed", b"s1"),
    }
    with pytest.raises(InputError, match="use --endpoints native"):
        LoadGenerator(relay.rack, LoadOptions(0.1))


def test_a_setup_that_fails_stops_its_server_with_the_reason(tmp_path):
    (code := tmp_path / "code.c").write_text(CODE)
    with Relay(servers=2, services=[{"name": "a", "handler": f"{code}:add"}]) as relay:
        server = NativeServers(relay.rack, {"s2": socket.socket})
        with pytest.raises(RackSchedError, match="add_setup failed: only s1"):
            server.run()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "no such file"),
        ("int f(void) {\n  return oops;\n}", r"code\.c:2:.*oops"),
        ("int g(void) { return 0; }", "has no function f"),
        ("int g(void); int f(void) { return g(); }", "undefined symbol: g; is a library missing"),
    ],
)
def test_a_fault_in_the_code_is_named_before_anything_starts(text, message, tmp_path):
    if text:
        (tmp_path / "code.c").write_text(text)
    rack = load_rack(servers=1, services=[{"name": "a", "handler": f"{tmp_path}/code.c:f"}])
    with pytest.raises(InputError, match=message):
        check_user_code(rack)


def test_one_rack_takes_one_language():
    services = [{"name": "a", "handler": "a.c:f"}, {"name": "b", "handler": "b.py:f"}]
    assert "one language" in problem(load_rack(servers=1, services=services))


@pytest.mark.full
@pytest.mark.skipif(not Path("/usr/include/rocksdb/c.h").exists(), reason="needs librocksdb-dev")
def test_the_rocksdb_example_gives_right_values(tmp_path):
    with Relay(timing=TIMING) as relay:
        rack = load_rack(ROOT / "examples/native-rocksdb.yaml", **relay.keys)
        with synthetic_server("native", rack, "s1", tmp_path):
            relay.wait_for_servers()
            offered = offer("native", rack, LoadOptions(0.1))
    assert {(each.traffic, each.result) for each in offered.outcomes} == {
        (0, "completed"),
        (1, "completed"),
    }
