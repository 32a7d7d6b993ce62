"""What the XDP switch makes of cards that no test can stage, from the facts that they report."""

import pytest

from racksched.switches.xdp import cards
from racksched.switches.xdp.cards import Card
from racksched.switches.xdp.netlink import Link

BASIC, BASIC_AND_TARGET = 0b011, 0b111
MAC = "06:00:00:00:00:01"


def card(driver, features=None, lower=(), **link):
    return Card(Link(2, "eth0", MAC, **link), driver, features, lower=lower)


@pytest.mark.parametrize("driver", ["ena", "gve", "hv_netvsc"])
def test_a_cloud_card_is_refused_as_a_switch_port_but_suits_a_host(driver):
    assert "deployment: host" in cards.refusal(card(driver), False, "02:00:00:00:00:01")
    assert cards.refusal(card(driver), False, MAC) is None
    assert cards.refusal(card(driver), True) is None


def test_an_interface_that_is_not_ethernet_is_refused():
    assert "not an Ethernet" in cards.refusal(card("wireguard", is_ethernet=False), True)


def test_a_card_that_takes_no_redirects_needs_generic_mode_unless_frames_only_turn_back():
    assert "redirects" in cards.why_generic(card("nfp"), False)
    assert cards.why_generic(card("nfp"), True) is None
    assert "redirects" in cards.why_no_redirects(card("new", BASIC))
    assert cards.why_no_redirects(card("new", BASIC_AND_TARGET)) is None
    assert cards.why_no_redirects(card("new", BASIC, has_carrier=False)) is None


@pytest.mark.parametrize(("driver", "mtu"), [("ena", 9001), ("ixgbe", 3200), ("veth", 9000)])
def test_an_mtu_that_the_driver_would_refuse_is_foreseen(driver, mtu):
    assert "ip link set eth0 mtu 1500" in cards.why_generic(card(driver, mtu=mtu), False)
    assert cards.why_generic(card(driver), False) is None


@pytest.mark.parametrize(("driver", "remedy"), [("gve", "ethtool -L eth0"), ("virtio_net", "offl")])
def test_a_drivers_refusal_is_quoted_with_its_remedy(driver, remedy):
    explained = cards.explain_driver_error(card(driver), "its own words")
    assert "its own words" in explained and remedy in explained


def test_a_bond_needs_generic_mode_if_one_member_does():
    members = card("mlx5_core", BASIC), card("e1000", 0)
    assert "e1000" in cards.why_generic(card("bonding", lower=members, kind="bond"), False)
    assert cards.why_generic(card("bonding", lower=members[:1], kind="bond"), False) is None
