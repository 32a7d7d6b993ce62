"""One run of a handler. Whatever the handler does, it ends in a status and a payload."""

import asyncio
from collections.abc import Awaitable, Callable

from racksched.base.logs import library_logger
from racksched.protocol import wire
from racksched.protocol.signals import is_from_signal
from racksched.protocol.wire import Status
from racksched.server_agent.failures import Failure, as_reply
from racksched.server_agent.handlers import Uninterruptible
from racksched.server_agent.request import Request

log = library_logger("racksched.server_agent.agent")
AsyncHandler = Callable[[Request], Awaitable[object]]
_OK = Status.OK  # looking up an enum's member is slow, and this is needed for every request


class Invocation:
    """One run of `handler`. Its owner sets `task` to the task that awaits `invoke`."""

    __slots__ = ("abandoned", "begun", "handler", "task")

    def __init__(self, handler: AsyncHandler) -> None:
        self.handler = handler
        self.task: asyncio.Task[None] | None = None
        self.begun = self.abandoned = False

    def abandon(self) -> None:
        """Cancel the handler if it can be, since its caller has gone. `invoke` still returns."""
        # A task that has not begun is left to run, or it would never reach `invoke`'s return.
        can_cancel = self.begun and not isinstance(self.handler, Uninterruptible)
        if self.task and can_cancel and not self.abandoned:
            self.task.cancel()
        self.abandoned = True

    def stop(self) -> None:
        """Cancel the task, since the server is stopping."""
        self.abandoned = True
        if self.task:
            self.task.cancel()

    async def invoke(self, request: Request, limit: int) -> tuple[Status, bytes]:
        """Run the handler, and return the reply's status and payload, of at most `limit` bytes."""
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
                # A loop that is closing cancels every task. Yielding lets the server's own task
                # see that first, so that this is not answered as the handler's failure.
                self.abandoned = True
                await asyncio.sleep(0)
            reply = Failure.of(error)
        if isinstance(reply, Failure):
            return Status.ERROR, reported(reply, f"the handler of {request.service}")
        return _OK, reply


async def no_handler(request: Request) -> bytes:
    """Fail a request for a service that this server was given no handler for."""
    raise LookupError(f"{request.server} has no handler for {request.service}")


def reported(failure: Failure, what: str) -> bytes:
    """Log a failure with its traceback, and return what the caller is told."""
    log.warning("%s raised\n%s", what, failure.trace.rstrip())
    return failure.reason.encode(errors="replace")[: wire.PACKET_PAYLOAD]
