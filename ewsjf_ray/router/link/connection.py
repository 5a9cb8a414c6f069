"""Keeps one Router connected to the newest queue manager."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress

import msgspec

from ewsjf_ray.protocol.messages import SILENT_TICKS, TICK_S, Address, ToRouter
from ewsjf_ray.protocol.wire import Connection
from ewsjf_ray.router.link.tickets import Tickets

logger = logging.getLogger("ray.serve")

SEARCH_EVERY_S = 0.1
CHECK_EVERY_S = 5.0
"""While connected, as Serve may have given up on a manager that still answers us."""
SEARCH_TIMEOUT_S = 2.0


class ManagerLink:
    def __init__(self, tickets: Tickets, find_manager: Callable[[], Awaitable[Address]]) -> None:
        self.heard = asyncio.Event()
        """Set while a manager is there, and has sent its state."""
        self._tickets = tickets
        self._find_manager = find_manager
        self._decoder = msgspec.msgpack.Decoder(ToRouter)
        self._address: Address | None = None
        self._silent_ticks = 0
        self._wake = asyncio.Event()

    async def run(self) -> None:
        try:
            await asyncio.gather(self._follow(), self._beat())
        finally:
            if isinstance(peer := self._tickets.peer, Connection):
                self._tickets.lost(peer)
                peer.flush()
                peer.close()

    @property
    def _is_settled(self) -> bool:
        state = self._tickets.state
        return bool(self._tickets.peer and not (state and state.retiring))

    async def _follow(self) -> None:
        while True:
            try:
                async with asyncio.timeout(SEARCH_TIMEOUT_S):
                    await self._connect(await self._find_manager())
            except Exception as error:
                logger.debug("No queue manager was reached: %r", error)
            await asyncio.sleep(SEARCH_EVERY_S)
            self._wake.clear()
            if self._is_settled:
                with suppress(TimeoutError):
                    async with asyncio.timeout(CHECK_EVERY_S):
                        await self._wake.wait()

    async def _connect(self, address: Address) -> None:
        if self._tickets.peer and self._address and address.epoch <= self._address.epoch:
            return
        _, connection = await asyncio.get_running_loop().create_connection(
            lambda: Connection(self._decoder, self._receive, self._lost), address.host, address.port
        )
        former, self._address, self._silent_ticks = self._tickets.peer, address, 0
        if isinstance(former, Connection):
            former.flush()
            former.close()
        connection.show_key(address.key)
        self._tickets.attach(connection, time.monotonic())

    async def _beat(self) -> None:
        while True:
            await asyncio.sleep(TICK_S)
            self._silent_ticks += 1
            if self._tickets.peer and self._silent_ticks > SILENT_TICKS:
                self._tickets.peer.close()
            self._tickets.beat()

    def _receive(self, connection: Connection, batch: list[ToRouter]) -> None:
        if connection is self._tickets.peer:
            self._silent_ticks = 0
            self._tickets.receive(connection, batch, time.monotonic())
            self.heard.set()
            if not self._is_settled:
                self._wake.set()

    def _lost(self, connection: Connection) -> None:
        if connection is self._tickets.peer:
            logger.warning("The queue manager is lost. Streams go on, and waiters hold.")
            self._tickets.lost(connection)
            self.heard.clear()
            self._wake.set()
