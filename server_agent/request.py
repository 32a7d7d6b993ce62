"""What a handler is given."""

import asyncio
from dataclasses import dataclass, field
from typing import Any, Protocol


class Turn(Protocol):
    """A request's hold on a worker."""

    async def checkpoint(self) -> None: ...

    async def occupy(self, seconds: float) -> None: ...


@dataclass(frozen=True, kw_only=True)
class Request:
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
        # Gives the agent the chance to read new requests, and to send its heartbeat.
        await asyncio.sleep(0)
        if self._turn:
            await self._turn.checkpoint()

    async def work(self, seconds: float) -> None:
        """Occupy a worker for this long, preemptibly and without using the CPU."""
        if self._turn:
            await self._turn.occupy(seconds)


def make_request(**fields: Any) -> Request:
    """The same as `Request(**fields)`, without a frozen class's slow checks on each field."""
    request = object.__new__(Request)
    object.__setattr__(request, "__dict__", fields)
    return request
