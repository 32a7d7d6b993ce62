"""The XDP switch as the P4Runtime service sees it.

It loads programs and swaps them in, keeps them attached as interfaces come and go, and carries the
CPU port's frames. The frames of other ports never leave the kernel.
"""

import logging
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from racksched.compiler import ir
from racksched.errors import RackSchedError
from racksched.switches.xdp import cards, handover, kept, libbpf, netlink
from racksched.switches.xdp.attachment import Attachment
from racksched.switches.xdp.cards import Card
from racksched.switches.xdp.machine import runtime_problem, xdp_problem
from racksched.switches.xdp.ports import Senders, check_interface, inspect_ports
from racksched.switches.xdp.program import XdpProgram

log = logging.getLogger(__name__)
# As in offload.h.
_CHECKSUMS_ARE_WHOLE, _KERNEL_FORGETS, _KERNEL_REMEMBERS = range(3)
# In seconds.
_RING_POLL = 0.2
_BETWEEN_LOOKS = 0.05  # so that a burst of changes to the links is looked at once
_LOOK_AGAIN = 1.0  # for what the kernel sends no notice of, such as GRO at a veth's far end


@dataclass(frozen=True, kw_only=True)
class Options:
    """How an XDP switch is to run."""

    cpu_port: int
    # The port that leads to this host's own stack. A switch that has one shares its interfaces.
    kernel_port: int | None = None
    mac: str | None = None  # the switch's own
    name: str | None = None  # the rack's; with one, a program that was kept is taken over
    keep: bool = False
    prebuilt: Path | None = None  # a bundle's object files
    # Chooses the registers that a staged program takes over from the one before it.
    carried: Callable[[handover.Labelled, handover.Labelled], set[str]] = handover.alike


class XdpDatapath:
    """An XDP switch on the named `interfaces`, by port. Any thread may call its methods.

    Raises RackSchedError if this machine or one of the interfaces cannot run it.
    """

    def __init__(self, interfaces: Mapping[int, str], options: Options) -> None:
        if problem := runtime_problem() if options.prebuilt else xdp_problem():
            raise RackSchedError(problem)
        self.to_cpu: Callable[[bytes], None] = lambda frame: None
        self.on_start: Callable[[], None] = lambda: None  # called after each program is swapped in
        self._options, self._shared = options, options.kernel_port is not None
        self._lock = threading.RLock()
        self._attachment = Attachment(self._shared, options.keep)
        self._senders = Senders(promiscuous=not self._shared)
        self._names: dict[int, str] = {}
        self._cards: dict[int, Card] = {}
        self._troubles: dict[str, str] = {}  # why each interface that carries nothing does not
        self._arp_asker: str | None = None
        self._running: XdpProgram | None = None
        self._labelled: handover.Labelled | None = None  # what is attached, perhaps from before
        self._ring: libbpf.Ring | None = None
        self._stages_next = False
        self._staged: XdpProgram | None = None
        self._changes = netlink.Changes(netlink.LINK_CHANGES)
        links = netlink.links()
        if options.name and (left := kept.find(options.name, links.values())).links:
            self._attachment.adopt([cards.inspect(link, links) for link in left.links])
            self._labelled = left.program
        self.set_interfaces(interfaces)

    def set_interfaces(self, interfaces: Mapping[int, str]) -> None:
        """Run on these interfaces. Raises RackSchedError, and changes nothing, if one won't do."""
        with self._lock:
            before, links = self._names, netlink.links()
            if len(set(interfaces.values())) < len(interfaces):
                raise RackSchedError("two ports have one interface; give their hosts one `port`")
            for name in set(interfaces.values()) - set(before.values()):
                check_interface(
                    name, links, self._shared, self._options.mac, self._attachment.holds
                )
            self._names = dict(interfaces)
            try:
                self._follow_links()
            except RackSchedError:
                self._names = before
                self._follow_links()
                raise

    def set_arp_asker(self, mac: str | None) -> None:
        """Let this process hear the answers to the ARP probes that it sends from `mac`."""
        with self._lock:
            self._arp_asker = mac
            if self._running:
                self._running.set_arp_asker(mac)

    def prepare(self, program: ir.Program) -> XdpProgram:
        """Build and load a program. Raises RackSchedError if the kernel will not have it."""
        loaded = XdpProgram(program, prebuilt=self._options.prebuilt)
        loaded.set_special_ports(self._options.cpu_port, self._options.kernel_port)
        return loaded

    def has_program(self) -> bool:
        """Tell whether a program is attached, which at the start means that one was kept."""
        return self._labelled is not None

    def stage_next(self) -> None:
        """Make the next `commit` wait for `activate`, so that its tables can be filled first."""
        self._stages_next = True

    def commit(self, loaded: XdpProgram) -> None:
        """Start a program afresh, unless it is to be staged. Raises RackSchedError."""
        with self._lock:
            if self._stages_next:
                self._staged, self._stages_next = loaded, False
            else:
                self._start(loaded, carries_registers=False)

    def activate(self) -> None:
        """Swap the staged program in, with the running one's registers. Raises RackSchedError."""
        with self._lock:
            if self._staged:
                self._start(self._staged, carries_registers=True)

    def discard_staged(self) -> bool:
        """Give up on a staged program, and tell whether there was one."""
        with self._lock:
            staged, self._staged, self._stages_next = self._staged, None, False
            return staged is not None

    def _start(self, loaded: XdpProgram, carries_registers: bool) -> None:
        options, old = self._options, self._labelled
        new = handover.label(loaded, options.name or "")

        def attach(program: int) -> None:
            if options.keep:
                kept.pin(new if program == new.program else old or new, program)
            self._attachment.set_program(program)

        self._wire(loaded, inspect_ports(self._names))
        try:
            if old and carries_registers:
                handover.hand_over(old, new, options.carried(old, new), attach, options.prebuilt)
            else:
                attach(new.program)
        except OSError as error:
            raise RackSchedError(f"cannot replace the program: {error.strerror}") from None
        is_first = self._running is None
        self._running, self._labelled, self._staged = loaded, new, None
        self._ring = loaded.listen(lambda frame: self.to_cpu(frame))
        if options.name:
            kept.unpin(options.name, but_for=new.program if options.keep else None)
        if is_first:
            self._follow_links(announces=False)
        self.on_start()

    def _wire(self, loaded: XdpProgram, found: Mapping[int, Card]) -> None:
        loaded.wire(
            {
                port: [each.link.index for each in (card, *card.members)]
                for port, card in found.items()
            }
        )
        loaded.set_arp_asker(self._arp_asker)
        if self._attachment.mode == libbpf.GENERIC:
            loaded.set_unfinished_checksums(_KERNEL_REMEMBERS)
        elif any(map(cards.is_virtual, found.values())):
            loaded.set_unfinished_checksums(_KERNEL_FORGETS)
        else:
            loaded.set_unfinished_checksums(_CHECKSUMS_ARE_WHOLE)

    def _follow_links(self, announces: bool = True) -> None:
        """Bring the sockets, the wiring and the attachment into line with the interfaces."""
        before, was_generic = self._cards, self._attachment.why_generic
        found = inspect_ports(self._names)
        self._report_troubles(found)
        try:
            self._senders.follow({port: card.link for port, card in found.items()})
        except OSError as error:
            raise RackSchedError(f"cannot open a packet socket: {error.strerror}") from None
        if self._running:
            self._wire(self._running, found)
            self._attachment.cover(list(found.values()))
            self._wire(self._running, found)  # the mode may have changed
        self._cards = found
        if self._running and announces:
            for port, card in found.items():
                link, known = card.link, before.get(port)
                if not known or known.link.index != link.index:
                    log.info("attached to %s", link.name)
                elif known.link.mtu != link.mtu:
                    log.info("%s now has an MTU of %d", link.name, link.mtu)
            if was_generic != self._attachment.why_generic:
                log.warning("%s", self.describe()["summary"])

    def _report_troubles(self, found: Mapping[int, Card]) -> None:
        troubles = {}
        for port, name in self._names.items():
            if port not in found:
                troubles[name] = f"{name} has gone; the switch takes it again if it comes back"
            elif trouble := cards.why_down(found[port].link):
                troubles[name] = trouble
        for name in self._names.values():
            if name in troubles and troubles[name] != self._troubles.get(name):
                log.warning("%s", troubles[name])
            elif name in self._troubles and name not in troubles:
                log.info("%s is up", name)
        self._troubles = troubles

    def describe(self) -> dict[str, Any]:
        """Which program runs, in which mode, on which interfaces, and why. `status` shows this."""
        running, why_generic, names = self._running, self._attachment.why_generic, self._names
        if running is None:
            return {}
        program = "The fast program runs"
        if running.slow_because:
            program = f"The slow program runs, since the fast one failed ({running.slow_because}),"
        mode = "in their drivers"
        if why_generic:
            mode = f"in generic mode, which is slower, since {why_generic}"
        return {
            "program": "slow" if running.slow_because else "fast",
            "program_reason": running.slow_because,
            "mode": "generic" if why_generic else "driver",
            "mode_reason": why_generic,
            "interfaces": list(names.values()),
            "ports_down": [port for port, name in names.items() if name in self._troubles],
            "kept": self._options.keep,
            "summary": f"{program} on {', '.join(names.values())}, {mode}.",
        }

    def from_cpu(self, frame: bytes) -> None:
        """Run a frame from the controller through the newest program, and send what comes out."""
        if program := self._staged or self._running:
            for port, copy in program.outputs(frame, self._options.cpu_port):
                if port == self._options.cpu_port:
                    self.to_cpu(copy)
                else:
                    self._senders.send(port, copy)

    def run(self) -> None:
        """Carry frames to the controller and follow the interfaces, for ever."""
        threading.Thread(target=self._watch_links, daemon=True).start()
        while True:
            if ring := self._ring:
                ring.poll(_RING_POLL)
            else:
                time.sleep(_BETWEEN_LOOKS)

    def _watch_links(self) -> None:
        unsettled, complaint = False, None
        while True:
            changed = self._changes.wait(_LOOK_AGAIN if unsettled else None)
            time.sleep(_BETWEEN_LOOKS)
            try:
                with self._lock:
                    self._follow_links()
                complaint = None
            except (RackSchedError, OSError) as error:
                if complaint != str(error):
                    log.error("%s", error)
                complaint = str(error)
            unsettled = changed or bool(complaint or self._attachment.why_generic)

    def close(self) -> None:
        """Let go of the interfaces for good. A program that is to be kept stays on them."""
        with self._lock:
            was_running, self._running, self._names = self._running, None, {}
            if was_running and not self._options.keep:
                self._attachment.release()
