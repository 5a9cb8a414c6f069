"""What it takes to send a queued request: the link to the manager, the sizers and the engines.

A Router's `Api` puts its routes on top of this. The batch worker uses it alone.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable

from ewsjf_ray.config import Settings
from ewsjf_ray.models import by_model
from ewsjf_ray.protocol.messages import Acquire, Address, State
from ewsjf_ray.router.engine_client import EngineClient
from ewsjf_ray.router.link.connection import ManagerLink
from ewsjf_ray.router.link.directory import Directory, no_engine
from ewsjf_ray.router.link.tickets import Tickets
from ewsjf_ray.router.queued import Queued
from ewsjf_ray.router.settings import LiveSettings
from ewsjf_ray.sizing.pool import SizingPool

TICK_S = 1.0
NO_ENGINE_PATIENCE_S = 60.0
"""How long requests that are already waiting hold on after the last engine has gone."""


class Core:
    def __init__(self, settings: Settings, find_manager: Callable[[], Awaitable[Address]]) -> None:
        """Call on the running loop."""
        models = by_model(settings)
        self.settings = LiveSettings(settings)
        self.directory = Directory(models)
        self.tickets = Tickets(settings.limits, self._take_state)
        self._link = ManagerLink(self.tickets, find_manager)
        self._sizing = SizingPool(models, self.directory.resolve)
        self._engines = EngineClient(self.directory)
        self.queued = Queued(self.settings, self._sizing, self.tickets, self._engines)
        self._loops: list[asyncio.Task[None]] = []

    async def start(self) -> None:
        """Connects to the manager, and returns once it has answered."""
        self._loops = [asyncio.create_task(loop) for loop in (self._link.run(), self._clock())]
        await self._link.heard.wait()

    async def stop(self) -> None:
        await self.queued.close()
        for task in self._loops:
            task.cancel()
        await asyncio.gather(*self._loops, return_exceptions=True)
        self._engines.close()
        self._sizing.close()

    def raise_if_broken(self) -> None:
        for task in self._loops:
            if task.done() and not task.cancelled():
                task.result()

    def _take_state(self, state: State) -> None:
        known = {(engine.id, engine.url) for engine in self.directory.ready}
        self.directory.update(state)
        self._engines.follow_directory()
        self._sizing.set_hash_key(state.hash_key)
        for name, listing in self.directory.models.items():
            for engine in listing.ready:
                if (engine.id, engine.url) not in known:
                    self._sizing.engine_up(name, engine)
        if state.keys_revoked:
            self.settings.keys_were_revoked()

    async def _clock(self) -> None:
        while True:
            await asyncio.sleep(TICK_S)
            self._tick(TICK_S)

    def _tick(self, seconds: float) -> None:
        long_ago = time.monotonic() - NO_ENGINE_PATIENCE_S
        for name, listing in self.directory.models.items():
            if listing.empty_since is not None and listing.empty_since < long_ago:
                self._turn_away_waiters(name)

    def _turn_away_waiters(self, model: str) -> None:
        for ticket in self.tickets.open.values():
            asked = ticket.asked
            if isinstance(asked, Acquire) and asked.model == model and not ticket.grant:
                ticket.on_reject(no_engine())
