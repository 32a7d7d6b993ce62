"""Decides which of a switch's controllers is the primary, by the rules of P4Runtime.

Each controller opens a stream and bids an election ID. Only the primary may write. The service
calls this under its lock, and sends each stream what lands in its outbox. There are no roles.
"""

import queue
from dataclasses import dataclass, field
from typing import Any

from racksched.base.p4runtime import code_pb2, p4runtime_pb2
from racksched.switches.encoding import Refusal, invalid, unimplemented

Election = tuple[int, int] | None


def election_of(message: Any) -> Election:
    """The election ID in a request, as its high and low words, or None if it has none."""
    given = message.election_id
    return (given.high, given.low) if message.HasField("election_id") else None


@dataclass(eq=False)
class Session:
    """One controller's stream: its latest bid, and the messages that wait to be sent to it."""

    election: Election = None
    outbox: "queue.SimpleQueue[Any]" = field(default_factory=queue.SimpleQueue)


class Arbiter:
    """The election of one device.

    When the primary leaves, nobody is promoted. The others are told, and one must bid at least the
    highest ID so far.
    """

    def __init__(self, device_id: int) -> None:
        self.primary: Session | None = None
        self._device_id = device_id
        self._sessions: list[Session] = []
        self._highest: Election = None

    def update(self, session: Session, update: Any) -> None:
        """Take a session's bid, and tell those whom it concerns. Raises Refusal for a bad one."""
        live, election = session in self._sessions, election_of(update)
        if update.device_id != self._device_id:
            code = code_pb2.FAILED_PRECONDITION if live else code_pb2.NOT_FOUND
            raise Refusal(code, f"this is device {self._device_id}")
        if update.role.ListFields():
            if live:
                raise Refusal(code_pb2.FAILED_PRECONDITION, "a stream cannot change its role")
            raise unimplemented("roles other than the default")
        others = [each for each in self._sessions if each is not session]
        if election and any(other.election == election for other in others):
            raise invalid("the election ID is in use")
        session.election, self._sessions = election, [*others, session]
        wins = election is not None and election >= (self._highest or election)
        if not wins and session is not self.primary:
            self._announce([session])
            return
        if wins:
            self._highest = election
        self.primary = session if wins else None
        self._announce(self._sessions)

    def leave(self, session: Session) -> None:
        """Forget a session whose stream has ended."""
        self._sessions = [each for each in self._sessions if each is not session]
        if session is self.primary:
            self.primary = None
            self._announce(self._sessions)

    def _announce(self, sessions: list[Session]) -> None:
        to_backups = code_pb2.ALREADY_EXISTS if self.primary else code_pb2.NOT_FOUND
        for session in sessions:
            message = p4runtime_pb2.StreamMessageResponse()
            update = message.arbitration
            update.device_id = self._device_id
            if self._highest:
                update.election_id.high, update.election_id.low = self._highest
            update.status.code = code_pb2.OK if session is self.primary else to_backups
            session.outbox.put(message)
