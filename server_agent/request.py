"""What a handler is given."""

import asyncio
from dataclasses import dataclass, field

from racksched.server_agent.workers import Job, Workers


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
    _turn: tuple[Workers, Job] | None = field(default=None, repr=False)

    async def checkpoint(self) -> None:
        """Let the server preempt this request. Call it often in a long computation."""
        # Gives the agent the chance to read new requests, and to send its heartbeat.
        await asyncio.sleep(0)
        if self._turn:
            await self._turn[0].checkpoint(self._turn[1])

    async def work(self, seconds: float) -> None:
        """Occupy a worker for this long, preemptibly and without using the CPU."""
        if self._turn:
            await self._turn[0].occupy(self._turn[1], seconds)
