"""Keeps one XDP program attached to a set of interfaces, all in the same mode.

Driver mode is the faster, but a driver can redirect only to another that runs XDP. So if one
interface needs generic mode, all take it.
"""

import errno
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from racksched.errors import RackSchedError
from racksched.switches.xdp import cards, libbpf, netlink
from racksched.switches.xdp.cards import Card
from racksched.switches.xdp.netlink import Link


def taken(name: str) -> RackSchedError:
    """The error for an interface that has someone else's program."""
    return RackSchedError(f"{name} has another XDP program; stop what attached it, or use another")


class Attachment:
    """The program's hold on the interfaces. It is not safe for threads.

    `shared` is as in `cards`. With `keep`, the program is attached through netlink, and stays when
    the process ends. Otherwise it hangs on descriptors, and the kernel detaches it.
    """

    def __init__(self, shared: bool, keep: bool) -> None:
        self.mode = libbpf.DRIVER
        self.why_generic: str | None = None
        self._shared, self._keep = shared, keep
        self._program = -1
        self._holds: dict[int, int | None] = {}  # by interface: a BPF link, or None for netlink
        self._judged: object = None  # the facts on which the mode was chosen

    def holds(self, link: Link) -> bool:
        """Whether the program on this interface is ours."""
        return link.index in self._holds

    def adopt(self, kept: Sequence[Card]) -> None:
        """Take over the interfaces to which an earlier process left its program attached."""
        self._holds = {card.link.index: None for card in kept}
        self._judged = self._facts(kept)
        if kept[0].link.xdp_mode == libbpf.GENERIC:
            self.mode = libbpf.GENERIC
            self.why_generic = self._foreseen(kept) or "the program that was kept ran in that mode"

    def set_program(self, program: int) -> None:
        """Replace the program on each interface, with no gap. Raises OSError if one refuses."""
        self._program = program
        for index, hold in self._holds.items():
            try:
                if hold is None:
                    netlink.set_xdp(index, program, self.mode)
                else:
                    libbpf.replace(hold, program)
            except OSError as error:
                if error.errno not in (errno.ENODEV, errno.ENOLINK):  # the interface has gone
                    raise

    def cover(self, wanted: Sequence[Card]) -> None:
        """Be attached to exactly these cards. Raises RackSchedError if one cannot take it."""
        # A hold is lost when its interface moves to another namespace and back, or when an
        # operator detaches the program. One that was adopted must end with us, unless we keep too.
        sound = {card.link.index for card in wanted if card.link.xdp_program}
        for index, hold in list(self._holds.items()):
            if index not in sound or (hold is None and not self._keep):
                self._detach(index)
        if (facts := self._facts(wanted)) != self._judged:
            self.why_generic = self._foreseen(wanted) or self._try_drivers(wanted)
            self._judged = facts
        if self.why_generic:
            for card in wanted:
                if problem := cards.generic_refusal(card, self._shared):
                    self._judged = None
                    raise RackSchedError(problem)
            self._set_mode(libbpf.GENERIC)
        for card in wanted:
            try:
                self._attach(card.link)
            except OSError as error:
                self._judged = None
                raise RackSchedError(
                    f"cannot attach to {card.link.name}: {error.strerror}"
                ) from None

    def release(self) -> None:
        """Detach from every interface."""
        for index in list(self._holds):
            self._detach(index)

    def _facts(self, wanted: Sequence[Card]) -> object:
        return {(each.link.index, each.link.mtu, self._foreseen([each])) for each in wanted}

    def _foreseen(self, wanted: Sequence[Card]) -> str | None:
        return next(filter(None, (cards.why_generic(each, self._shared) for each in wanted)), None)

    def _set_mode(self, mode: int) -> None:
        if mode != self.mode:
            self.release()
            self.mode = mode

    def _try_drivers(self, wanted: Sequence[Card]) -> str | None:
        """Attach in driver mode, and return None; or else return why that will not do."""
        self._set_mode(libbpf.DRIVER)
        for card in wanted:
            try:
                self._attach(card.link)
            except OSError as error:
                return cards.explain_driver_error(card, self._drivers_words(card.link, error))
            if len(wanted) > 1 and (reason := cards.why_no_redirects(_with_new_features(card))):
                return reason
        return None

    def _drivers_words(self, link: Link, error: OSError) -> str:
        """A BPF link's refusal is a bare number, so ask again by netlink, which gives a reason."""
        if not self._keep:
            try:
                netlink.set_xdp(link.index, self._program, libbpf.DRIVER)
                netlink.set_xdp(link.index, None, libbpf.DRIVER)
            except OSError as explained:
                error = explained
        return str(error.strerror)

    def _attach(self, link: Link) -> None:
        if self.holds(link):
            return
        try:
            if self._keep:
                netlink.set_xdp(link.index, self._program, self.mode | libbpf.ONLY_IF_FREE)
                self._holds[link.index] = None
            else:
                self._holds[link.index] = libbpf.attach(self._program, link.index, self.mode)
        except OSError as error:
            if error.errno in (errno.EBUSY, errno.EEXIST):
                raise taken(link.name) from None
            raise

    def _detach(self, index: int) -> None:
        if (hold := self._holds.pop(index)) is not None:
            os.close(hold)
        else:
            with suppress(OSError):  # the interface has gone
                netlink.set_xdp(index, None, self.mode)


def _with_new_features(card: Card) -> Card:
    lower = tuple(map(_with_new_features, card.lower))
    return replace(card, features=netlink.xdp_features(card.link.index), lower=lower)
