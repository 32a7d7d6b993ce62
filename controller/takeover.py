"""Lets a standby controller replace a primary that is connected, but frozen.

P4Runtime tells a standby only when the primary's connection ends, and a stopped process keeps its
connections. So the primary sends the switch a control packet twice a second, and a standby watches
the switch's count of those. When the count stands still, the standby outbids the primary. From
then on the switch refuses whatever the old primary sends, so it can do no harm when it wakes.
"""

KEEPALIVE_INTERVAL = 0.5
STANDBY_POLL = 0.25
# A standby counts its own polls rather than seconds. After a pause of the whole machine, or of the
# switch, the primary then still has three seconds in which to be heard.
_POLLS_BEFORE_TAKEOVER = 12


class PrimaryWatch:
    """A standby's view of whether the primary still runs."""

    def __init__(self) -> None:
        self.has_seen_keepalives = False
        self._count: int | None = None
        self._polls_unchanged = 0

    def has_stopped(self, control_packets: int | None) -> bool:
        """Take one poll's count of control packets, or None if the switch has no program yet."""
        if control_packets is None or control_packets != self._count:
            self.has_seen_keepalives |= None not in (control_packets, self._count)
            self._count, self._polls_unchanged = control_packets, 0
        else:
            self._polls_unchanged += 1
        return self._polls_unchanged >= _POLLS_BEFORE_TAKEOVER
