"""A Router's calls to the queue manager through its Serve handle."""

import asyncio
import logging

from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.queue_manager.calls import ManagerCall, ManagerHandle, P, T

logger = logging.getLogger("ray.serve")

READ_TIMEOUT_S = 15.0
"""For a manager to be there, and then for it to answer from memory."""
WORK_TIMEOUT_S = 900.0
"""An adapter may have to be downloaded."""
RESTART_S = 10.0
RETRY_AFTER_S = 5


class ManagerClient:
    """`ask` and `read` run `call(manager, ...)` in the manager, and raise its `RequestError`."""

    def __init__(self, handle: ManagerHandle, connected: asyncio.Event) -> None:
        self._handle = handle
        self._connected = connected
        self._away_s = 0.0

    def tick(self, seconds: float) -> None:
        self._away_s = 0.0 if self._connected.is_set() else self._away_s + seconds

    def require_present(self) -> None:
        """Raises if there has been no manager for longer than a restart takes."""
        if self._away_s > RESTART_S and not self._connected.is_set():
            message = "There is no queue manager, so no request can be admitted."
            raise RequestError(Outcome.NO_MANAGER, message, RETRY_AFTER_S)

    async def ask(self, call: ManagerCall[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
        return await self._run(WORK_TIMEOUT_S, call, *args, **kwargs)

    async def read(self, call: ManagerCall[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
        """For a call that answers from memory, so that its caller soon hears of a hung manager."""
        return await self._run(READ_TIMEOUT_S, call, *args, **kwargs)

    async def _run(
        self, timeout_s: float, call: ManagerCall[P, T], /, *args: P.args, **kwargs: P.kwargs
    ) -> T:
        try:
            async with asyncio.timeout(READ_TIMEOUT_S):
                await self._connected.wait()
            async with asyncio.timeout(timeout_s):
                answer = await self._handle.run(call, *args, **kwargs)
        except Exception as error:
            logger.warning("The queue manager gave no answer to %s: %r", call.__name__, error)
            message = "The queue manager did not answer. It may be restarting."
            raise RequestError(Outcome.NO_MANAGER, message, RETRY_AFTER_S) from None
        if isinstance(answer, RequestError):
            raise answer
        return answer
