"""A block of awaits that other code can break off."""

import asyncio
from types import TracebackType
from typing import Self


class Interrupt:
    """Inside `async with`, `throw(error)` makes the block raise that error where it waits.

    It rests on `asyncio.timeout`, which tells its own cancellation from Serve's.
    """

    def __init__(self) -> None:
        self._error: Exception | None = None
        self._open = False

    def throw(self, error: Exception) -> None:
        if self._open and self._error is None:
            self._error = error
            self._timeout.reschedule(0)

    async def __aenter__(self) -> Self:
        self._timeout = asyncio.timeout(None)
        await self._timeout.__aenter__()
        self._open = True
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        at: TracebackType | None,
    ) -> None:
        self._open = False
        try:
            await self._timeout.__aexit__(kind, error, at)
        except TimeoutError as timeout:
            raise self._error or timeout from None
