"""What each kind of network card means for the XDP switch.

`inspect` gathers the facts about an interface. The other functions judge them, with no I/O, and
return a sentence with the cause and the remedy, or None. Both the switch and `racksched doctor`
use them, so they say the same.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from racksched.switches.xdp import netlink
from racksched.switches.xdp.netlink import Link

_XDP_ACT_BASIC, _XDP_ACT_NDO_XMIT = 1 << 0, 1 << 2
# The clouds' own cards. Their networks deliver only frames for the card's own MAC address.
_CLOUD_DRIVERS = {"ena": "EC2", "gve": "Google Cloud", "hv_netvsc": "Azure", "mana": "Azure"}
# These run XDP, but cannot send a frame that another interface redirects to them.
_NO_REDIRECT_DRIVERS = {"nfp", "ixgbevf", "nicvf"}
# A frame must fit one page with XDP's headroom. These drivers refuse a program otherwise.
_LARGEST_MTU = {"ena": 3498, "ixgbe": 3050, "veth": 3500, "virtio_net": 3500}
_OTHER_REMEDIES = {
    "gve": "use at most half of its queues, with `ethtool -L {name} rx N tx N`",
    "ena": "use at most half of its queues, with `ethtool -L {name} combined N`",
    "virtio_net": "have the hypervisor turn off the card's guest offloads",
}
# Their far ends may leave checksums unfinished; see offload.h.
_VIRTUAL_DRIVERS = {"veth", "virtio_net", "tun", "vif"}
_FAR_END = "run `ethtool -K NAME gro on` for its far end"


@dataclass(frozen=True)
class Card:
    """An interface, with what its driver can do and the interfaces that it lies on."""

    link: Link
    driver: str
    features: int | None = None  # None where the kernel does not tell
    has_gro: bool = False
    lower: tuple["Card", ...] = ()

    @property
    def members(self) -> tuple["Card", ...]:
        """A bond's members. In driver mode, the program runs on these."""
        return self.lower if self.link.kind == "bond" else ()

    def stack(self) -> Iterator["Card"]:
        """This card, and all that are beneath it."""
        yield self
        for card in self.lower:
            yield from card.stack()


def inspect(link: Link, links: Mapping[str, Link]) -> Card:
    """Ask the kernel about `link`, which is one of `links`."""
    lower = (
        inspect(other, links)
        for other in links.values()
        if other is not link and (other.master == link.index or other.index == link.parent)
    )
    name, features = link.name, netlink.xdp_features(link.index)
    return Card(link, netlink.driver_of(name), features, netlink.has_gro(name), tuple(lower))


def refusal(card: Card, shared: bool, switch_mac: str | None = None) -> str | None:
    """Why the switch cannot work on this card at all.

    `shared` means the host deployment, in which the interface stays the host's own.
    """
    link = card.link
    if not link.is_ethernet:
        return f"{link.name} is not an Ethernet interface; use one that is"
    clouds = [_CLOUD_DRIVERS[each.driver] for each in card.stack() if each.driver in _CLOUD_DRIVERS]
    if clouds and not shared and link.mac != switch_mac:
        return (
            f"{link.name} is a card of {clouds[0]}, which has no promiscuous mode and drops frames "
            "for other MAC addresses than its own; use `deployment: host`"
        )
    return None


def generic_refusal(card: Card, shared: bool) -> str | None:
    """Why the switch cannot work on this card in generic mode.

    That mode turns GRO off on the card itself, but not beneath it. A merged frame is too long to
    be redirected, though it can still go back the way it came, as in the host deployment.
    """
    merging = [each.link.name for each in card.stack() if each is not card and each.has_gro]
    if merging and not shared:
        return (
            f"{card.link.name} lies on {merging[0]}, which merges TCP segments into frames that "
            f"are too long to forward; run `ethtool -K {merging[0]} gro off`"
        )
    return None


def why_generic(card: Card, shared: bool) -> str | None:
    """Why this card needs generic mode, as far as can be told without trying its driver."""
    name, features = card.link.name, card.features
    if card.members:
        return next(filter(None, (why_generic(each, shared) for each in card.members)), None)
    if card.link.kind not in (None, "veth", "tun", "bond"):
        return f"{name} is a {card.link.kind} device, which has no XDP of its own"
    if card.link.mtu > (largest := _LARGEST_MTU.get(card.driver, card.link.mtu)):
        return (
            f"{name} has an MTU of {card.link.mtu}, and {card.driver} takes XDP only up to about "
            f"{largest}; run `ip link set {name} mtu 1500`"
        )
    if features is not None and not features & _XDP_ACT_BASIC:
        remedy = _OTHER_REMEDIES.get(card.driver, "use another card").format(name=name)
        return f"the driver of {name}, {card.driver}, offers no XDP; {remedy}"
    if card.driver in _NO_REDIRECT_DRIVERS and not shared:
        return _takes_no_redirects(card)
    if card.driver == "veth" and features is None and shared:
        return f"before Linux 6.3, a veth such as {name} does not tell if its far end takes XDP"
    if card.driver == "veth" and features is not None and not features & _XDP_ACT_NDO_XMIT:
        return f"the far end of the veth {name} would drop what XDP sends it; {_FAR_END}"
    return None


def why_no_redirects(card: Card) -> str | None:
    """Why frames cannot be redirected to a card. Most drivers tell only once they run a program."""
    for each in card.members or (card,):
        tells = each.features is not None and each.link.has_carrier
        if tells and not (each.features or 0) & _XDP_ACT_NDO_XMIT:
            return _takes_no_redirects(each)
    return None


def _takes_no_redirects(card: Card) -> str:
    return (
        f"the driver of {card.link.name}, {card.driver}, cannot send frames that XDP redirects to "
        "it; use another card, or `deployment: host`"
    )


def explain_driver_error(card: Card, said: str) -> str:
    """Why generic mode is used, after the driver refused the program with the words `said`."""
    name = card.link.name
    remedy = _OTHER_REMEDIES.get(card.driver, "see `dmesg`, or use another card")
    if "mtu" in said.lower() or card.link.mtu > 1500:
        remedy = "run `ip link set {name} mtu 1500`, and likewise at its far end"
    return f"the driver of {name}, {card.driver}, refused XDP ({said}); {remedy.format(name=name)}"


def why_down(link: Link) -> str | None:
    """Why a link carries nothing just now."""
    if not link.is_up:
        return f"{link.name} is down; run `ip link set {link.name} up`"
    if not link.has_carrier:
        return f"{link.name} has no carrier; check its cable, and that the far end is up"
    return None


def is_virtual(card: Card) -> bool:
    """Whether frames may arrive on it with unfinished checksums."""
    return any(each.driver in _VIRTUAL_DRIVERS for each in card.stack())
