"""`Request`, which is what a handler is given."""

import asyncio
from dataclasses import dataclass, field
from typing import Any, Protocol


class Turn(Protocol):
    """A request's hold on a worker."""

    def used(self) -> float:
        """Return the seconds of a worker's time that the request has had."""

    async def checkpoint(self) -> None:
        """If the request's turn is over, wait for its next."""

    async def occupy(self, seconds: float) -> None:
        """Wait until the request has had this much more of a worker's time."""


@dataclass(frozen=True, kw_only=True)
class Request:
    """One request: its payload, and the rack file's names for its server, service and queue.

    In a handler that is a plain function, `checkpoint` and `work` have no effect.
    """

    payload: bytes
    server: str
    service: str
    queue: str
    client_id: int
    request_id: int
    step: int  # among `steps` dependent requests that share the ID, from 0
    steps: int
    _turn: Turn | None = field(default=None, repr=False)

    async def checkpoint(self) -> None:
        """Let the server preempt this request. Call it often in a long computation."""
        # This gives the agent the chance to read new requests, and to send its heartbeat.
        await asyncio.sleep(0)
        if self._turn:
            await self._turn.checkpoint()

    async def work(self, seconds: float) -> None:
        """Occupy a worker for this long, preemptibly and without using the CPU."""
        if self._turn:
            await self._turn.occupy(seconds)


def make_request(**fields: Any) -> Request:
    """Do as `Request(**fields)`, without a frozen class's slow checks on each field."""
    request = object.__new__(Request)
    object.__setattr__(request, "__dict__", fields)
    return request
