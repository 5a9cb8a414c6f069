"""The Router's connections to the engines that the pool reports."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from typing import Any

import aiohttp

from ewsjf_ray.protocol.engine import EngineInfo
from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.queue_manager.dispatcher import Dispatcher
from ewsjf_ray.router.http.interrupt import Interrupt
from ewsjf_ray.scheduling.scheduler import Scheduler

DISCOVERY_S = 2.0
"""Serve can report an engine as running a moment before the pool has found it."""
RETRY_AFTER_S = 10


class EngineLost(Exception):
    """The connection failed or broke, or the engine left the pool."""


def no_engine() -> RequestError:
    return RequestError(Outcome.NO_ENGINE, "No engine is ready.", RETRY_AFTER_S)


class EngineClient:
    """The pool's listener."""

    def __init__(
        self, scheduler: Scheduler, dispatcher: Dispatcher, on_engine: Callable[[EngineInfo], None]
    ) -> None:
        self.scheduler = scheduler
        self.ready: dict[str, EngineInfo] = {}
        self.models: dict[str, dict[str, Any]] = {}
        """The engines' entries in `/v1/models`, by name. They outlast the last engine."""
        self.empty_since: float | None = time.monotonic()
        self._dispatcher = dispatcher
        self._on_engine = on_engine
        self._engines: dict[str, tuple[EngineInfo, set[Interrupt]]] = {}
        self._some_ready = asyncio.Event()
        self._session = aiohttp.ClientSession(
            # uvicorn closes an idle connection after 5 s, and one reused just then would break.
            connector=aiohttp.TCPConnector(limit=0, keepalive_timeout=3),
            timeout=aiohttp.ClientTimeout(total=None, sock_connect=10),
            cookie_jar=aiohttp.DummyCookieJar(),
            skip_auto_headers=("Accept-Encoding", "Content-Type"),
        )

    def engine_up(self, engine: EngineInfo) -> None:
        self._engines[engine.id] = (engine, set())
        self.ready[engine.id] = engine
        self.scheduler.add_engine(engine.id, engine.capacity)
        self._on_engine(engine)
        self._changed()

    def engine_draining(self, engine_id: str) -> None:
        self.ready.pop(engine_id, None)
        self.scheduler.drain_engine(engine_id)
        self._changed()

    def engine_down(self, engine_id: str) -> None:
        self.ready.pop(engine_id, None)
        self.scheduler.remove_engine(engine_id)
        if entry := self._engines.pop(engine_id, None):
            for call in entry[1]:
                call.throw(EngineLost())
        self._changed()

    def engine_hits(self, engine_id: str, prompt_tokens: float, cached_tokens: float) -> None:
        self.scheduler.check_hits(engine_id, prompt_tokens, cached_tokens)

    def engine_reading(self, engine_id: str, kv_usage: float, waiting: int) -> None:
        self.scheduler.correct_engine(engine_id, kv_usage, waiting, time.monotonic())
        self._dispatcher.dispatch()

    async def require_engine(self) -> None:
        if not self.ready:
            with suppress(TimeoutError):
                async with asyncio.timeout(DISCOVERY_S):
                    await self._some_ready.wait()
        if not self.ready:
            raise no_engine()

    @asynccontextmanager
    async def post(
        self, engine_id: str, path: str, body: bytes, headers: Mapping[str, str]
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        """Leaving early closes the connection, which is what stops the engine's work."""
        if engine_id not in self._engines:
            raise EngineLost
        engine, calls = self._engines[engine_id]
        calls.add(call := Interrupt())
        try:
            async with (
                call,
                self._session.post(
                    engine.url + path,
                    data=body,
                    headers={**headers, **engine.headers},
                    allow_redirects=False,
                ) as response,
            ):
                yield response
        except (aiohttp.ClientError, aiohttp.http.HttpProcessingError, TimeoutError) as error:
            raise EngineLost from error
        finally:
            calls.discard(call)

    async def close(self) -> None:
        await self._session.close()

    def _changed(self) -> None:
        if self.ready:
            engines = self.ready.values()
            self.models = {model["id"]: model for engine in engines for model in engine.models}
            self.empty_since = None
            self._some_ready.set()
        elif self.empty_since is None:
            self.empty_since = time.monotonic()
            self._some_ready.clear()
        self._dispatcher.dispatch()
