import pytest

from racksched import InputError, load_rack
from racksched.model.stock import Probe, RequestId

HOST = {"deployment": "host", "anycast": "192.0.2.53", "servers": [{"address": "192.0.2.11"}]}


def service(**keys):
    return load_rack(servers=2, services=[keys]).services[0]


def test_a_dns_service_needs_only_its_protocol():
    rack = load_rack(servers=2, services=[{"speaks": "dns"}])
    (dns,) = rack.stock_services
    assert (dns.l4_port, dns.transports, dns.probe.kind) == (53, ("udp", "tcp"), "dns")
    assert dns.request_id == RequestId(0, 2)
    assert rack.policy == "least-outstanding"


def test_a_rack_of_our_own_protocol_keeps_its_default_policy():
    assert load_rack(servers=2, services=["a", "b"]).policy == "power-of-k"


@pytest.mark.parametrize(
    ("speaks", "written", "meant"),
    [
        ("tcp", "http", Probe("http")),
        ("tcp", {"http": "/up", "interval": "2s"}, Probe("http", path="/up", interval=2)),
        ("dns", {"query": "example.test"}, Probe("dns", "example.test", "A")),
        (
            "udp",
            {"send": "hex:00 ff", "expect": "ok"},
            Probe("bytes", send=b"\0\xff", expect=b"ok"),
        ),
        ("udp", "none", Probe("none")),
    ],
)
def test_a_probes_keys_imply_its_kind(speaks, written, meant):
    assert service(speaks=speaks, probe=written).probe == meant


@pytest.mark.parametrize("written", [r'"version\r\n"', r"version\r\n", r"'version\r\n'"])
def test_a_probe_keeps_its_line_ends_however_they_are_quoted(tmp_path, written):
    path = tmp_path / "rack.yaml"
    path.write_text(f"servers: 2\nservices:\n- speaks: tcp\n  probe:\n    send: {written}\n")
    assert load_rack(path).services[0].probe.send == b"version\r\n"


def test_a_probe_may_send_only_a_line_end(tmp_path):
    path = tmp_path / "rack.yaml"
    path.write_text('servers: 2\nservices: [{speaks: tcp, probe: {send: "\\r\\n"}}]')
    assert load_rack(path).services[0].probe.send == b"\r\n"


@pytest.mark.parametrize("servers", [8, 16, 32])
def test_a_stock_rack_of_any_size_has_room_for_more_servers(servers):
    assert load_rack(servers=servers, services=[{"speaks": "dns"}]).spare_servers == 8


def test_a_host_may_use_the_address_that_a_made_up_client_would_get():
    rack = load_rack(**HOST | {"anycast": "10.0.4.2", "servers": [{"address": "10.0.4.1"}]})
    assert rack.clients[0].address == "10.0.4.3"


def test_a_host_needs_no_clients_ports_or_macs():
    servers = [{"address": "192.0.2.11", "l4_port": 5353}, {"address": "192.0.2.12"}]
    rack = load_rack(**HOST | {"servers": servers}, services=[{"speaks": "dns"}])
    assert [rack.port_of(rack.services[0], each) for each in rack.servers] == [5353, 53]
    assert {host.port for host in rack.hosts} == {"1"}
    assert not any(host.mac_given for host in rack.hosts)


@pytest.mark.parametrize(
    ("keys", "remedy"),
    [
        ({"services": [{"speaks": "dsn"}]}, "did you mean 'dns'"),
        ({"services": [{"request_id": {"bytes": 2}}]}, "speaks udp"),
        ({"services": [{"speaks": "udp", "request_id": {"offset": 2}}]}, "needs a length"),
        ({"services": [{"speaks": "dns", "handler": "a.py:b"}]}, "remove handler"),
        ({"services": [{"speaks": "udp", "protocol": "tcp"}]}, "remove protocol"),
        ({"services": [{"speaks": "udp", "probe": "connect"}]}, "choose from none, bytes"),
        ({"services": [{"speaks": "udp", "probe": {"expect": "x"}}]}, "add `send:`"),
        ({"services": [{"speaks": "tcp", "probe": {"http": "/", "send": "x"}}]}, "takes no send"),
        ({"services": [{"speaks": "udp", "probe": {"send": "hex:0"}}]}, "pairs of hex"),
        ({"services": [{"speaks": "dns"}], "deployment": "one-armed"}, "deployment: host"),
        ({"services": [{"speaks": "dns"}], "policy": "idle-first"}, "use least-outstanding"),
        ({"services": [{"speaks": "dns"}], "tracking": "minimum"}, "remove tracking"),
        ({"servers": [{"l4_port": 99}]}, "exactly one service"),
        ({"servers": [{"port": 5353}]}, "l4_port"),
        ({"translated_ports": "2000-3000"}, "only `deployment: host`"),
        (HOST | {"servers": 2}, "needs its address"),
        (HOST | {"anycast": None}, "add `anycast:`"),
        (HOST | {"servers": [{"address": "192.0.2.11", "port": 80}]}, "write l4_port"),
        (HOST | {"uplink": {"address": "192.0.2.1"}}, "remove uplink"),
        (
            {
                "services": [
                    {"name": "own", "servers": "s1"},
                    {"name": "b", "speaks": "udp", "servers": "s2", "address": "10.0.0.2"},
                ]
            },
            "port 7420 for own's; give b another l4_port",
        ),
        (HOST | {"l4_port": 20000}, "range without it"),
        (HOST | {"translated_ports": "3000-2000"}, "no range"),
        (
            {
                "services": [
                    {"name": "a", "speaks": "dns"},
                    {"name": "b", "speaks": "tcp", "l4_port": 53},
                ]
            },
            "a is already at",
        ),
        (
            {
                "services": [
                    {"name": "a", "speaks": "dns"},
                    {"name": "b", "speaks": "dns", "address": "10.0.0.2"},
                ]
            },
            "both use port 53",
        ),
    ],
)
def test_keys_that_do_not_go_together_are_refused_with_the_remedy(keys, remedy):
    with pytest.raises(InputError, match=remedy):
        load_rack(**{"servers": 2} | keys)
