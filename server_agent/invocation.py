"""One run of a handler. Whatever the handler does, it ends in a status and a payload."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from racksched.protocol import wire
from racksched.protocol.signals import is_from_signal
from racksched.protocol.wire import Status
from racksched.server_agent.failures import Failure, as_reply
from racksched.server_agent.handlers import Uninterruptible
from racksched.server_agent.request import Request

log = logging.getLogger("racksched.server_agent.agent")
AsyncHandler = Callable[[Request], Awaitable[object]]
_OK = Status.OK


class Invocation:
    __slots__ = ("abandoned", "begun", "handler", "task")

    def __init__(self, handler: AsyncHandler) -> None:
        self.handler = handler
        self.task: asyncio.Task[None] | None = None
        self.begun = self.abandoned = False

    def abandon(self) -> None:
        """Its caller has gone. `invoke` still returns."""
        if (
            self.task
            and self.begun
            and not (self.abandoned or isinstance(self.handler, Uninterruptible))
        ):
            self.task.cancel()
        self.abandoned = True

    def stop(self) -> None:
        """Its server has."""
        self.abandoned = True
        if self.task:
            self.task.cancel()

    async def invoke(self, request: Request, limit: int) -> tuple[Status, bytes]:
        if self.abandoned:
            return Status.EXPIRED, b""
        self.begun = True
        try:
            reply = as_reply(await self.handler(request), limit)
        except BaseException as error:
            if is_from_signal(error):
                raise
            if isinstance(error, asyncio.CancelledError):
                if self.abandoned:
                    return Status.EXPIRED, b""
                # A loop that is closing cancels every task; let the server's own turn come first.
                self.abandoned = True
                await asyncio.sleep(0)
            reply = Failure.of(error)
        if isinstance(reply, Failure):
            return Status.ERROR, reported(reply, f"the handler of {request.service}")
        return _OK, reply


async def no_handler(request: Request) -> bytes:
    raise LookupError(f"{request.server} has no handler for {request.service}")


def reported(failure: Failure, what: str) -> bytes:
    """Logs it, and gives what the caller is told."""
    log.warning("%s raised\n%s", what, failure.trace.rstrip())
    return failure.reason.encode(errors="replace")[: wire.PACKET_PAYLOAD]
