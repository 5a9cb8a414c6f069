"""The Router's state, and the parts that work on it. All of it lives on one event loop."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from ewsjf_ray.config import API_KEY_ENV, Settings
from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.queue_manager.dispatcher import Dispatcher
from ewsjf_ray.queue_manager.limits import QueueLimits
from ewsjf_ray.queue_manager.policy.controller import PolicyController
from ewsjf_ray.queue_manager.pool.engine_pool import EnginePool
from ewsjf_ray.queue_manager.stats.attainment import Attainment
from ewsjf_ray.queue_manager.stats.recent import Recent
from ewsjf_ray.queue_manager.stats.record import Record
from ewsjf_ray.router import collector
from ewsjf_ray.router.access import Access
from ewsjf_ray.router.engine_client import EngineClient
from ewsjf_ray.router.http.client import Client
from ewsjf_ray.router.http.front_door import waiting_capacity
from ewsjf_ray.router.overrides import overridden
from ewsjf_ray.scheduling.guard import Guard
from ewsjf_ray.scheduling.scheduler import Scheduler
from ewsjf_ray.sizing.pool import SizingPool

if TYPE_CHECKING:
    from ray.serve.handle import DeploymentHandle

    from ewsjf_ray.queue_manager.stats.metrics import Metrics

logger = logging.getLogger("ray.serve")

TICK_S = 2.0
NO_ENGINE_PATIENCE_S = 60.0
"""How long requests that are already waiting hold on after the last engine has gone."""


class Service:
    def __init__(
        self,
        settings: Settings,
        engine_handle: "DeploymentHandle | None" = None,
        app_name: str | None = None,
        metrics: "Metrics | None" = None,
    ) -> None:
        """Call on the running loop. Without the last three it needs no Ray."""
        self.settings = self._deployed = settings
        self.settings_error: str | None = None
        self.scheduler = Scheduler(settings.scheduler.initial, settings.scheduler.policy)
        self.dispatcher = Dispatcher(self.scheduler)
        self.room = QueueLimits()
        self.sizing = SizingPool(settings)
        self.engine_client = EngineClient(self.scheduler, self.dispatcher, self.sizing.engine_up)
        self.pool = EnginePool(settings.engine, engine_handle, self.engine_client)
        self.controller = PolicyController(settings, self.scheduler, app_name)
        self.controller.on_change = self.dispatcher.dispatch
        self.started_at = time.time()
        self._metrics = metrics
        self._recent = Recent()
        self._attainment = Attainment(settings.slo)
        self._clients: set[Client] = set()
        self._outcomes: Counter[str] = Counter()
        self._totals: Counter[str] = Counter()
        self._tasks: list[asyncio.Task[None]] = []
        self._had_keys = False
        self.reconfigure({})

    async def start(self) -> None:
        if self._tasks:
            return
        await self.controller.start()
        await self.pool.start()
        loops = (self.controller.run(), self._tick_for_ever())
        self._tasks = [asyncio.create_task(loop) for loop in loops]
        if self.access.is_open:
            logger.info("%s is not set, so callers need no key.", API_KEY_ENV)

    async def stop(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await self.pool.stop()
        await self.engine_client.close()
        self.sizing.close()

    def check_health(self) -> None:
        """Raises whatever ended one of the background loops."""
        for task in self._tasks:
            if task.done() and not task.cancelled():
                task.result()

    def reconfigure(self, overrides: Mapping[str, Any]) -> None:
        """Raises ValueError, with nothing changed, unless all of it is valid."""
        settings = overridden(self._deployed, overrides)
        self.access = Access(settings.access, had_keys=self._had_keys)
        self._had_keys = not self.access.is_open
        if self._had_keys and not self.access.has_keys:
            logger.warning("The last API key is revoked. The API stays closed until one is added.")
        settings = self._within_connections(settings)
        if settings.scheduler.policy != self.settings.scheduler.policy:
            self.scheduler.set_ordering(settings.scheduler.policy, time.monotonic())
        self.scheduler.guard = Guard(**settings.scheduler.guard.model_dump())
        if settings.slo != self._attainment.slo:
            self._attainment = Attainment(settings.slo)
        self.scheduler.set_tenant_weights(settings.access.tenant_weights)
        self.settings = self.controller.settings = self.sizing.settings = settings
        self.settings_error = None
        self.dispatcher.dispatch()

    @asynccontextmanager
    async def attending(self, client: Client) -> AsyncIterator[None]:
        """Raises a RequestError in the block if the client hangs up or stalls."""
        self._clients.add(client)
        collector.make_room_for(len(self._clients))
        try:
            async with client.interrupt:
                yield
        finally:
            client.stop_watching()
            self._clients.discard(client)

    def report(self, record: Record) -> None:
        self._outcomes[record.outcome.value] += 1
        totals = self._totals
        totals["retries"] += record.retries
        if lease := record.lease:
            totals["guard_promotions"] += lease.promoted
            if record.outcome is Outcome.COMPLETED:
                totals["prompt_tokens"] += record.prompt_tokens or lease.request.prompt_tokens
                totals["cached_prompt_tokens"] += lease.request.prompt_tokens - lease.length
                totals["output_tokens"] += record.output_tokens or 0
        self._recent.observe(record)
        if (met := record.meets(self.settings.slo)) is not None:
            self._attainment.add(met, record.ended_at)
        if self._metrics:
            self._metrics.observe(record, met)

    def status(self) -> dict[str, Any]:
        now = time.monotonic()
        totals = ("retries", "guard_promotions", "prompt_tokens", "cached_prompt_tokens")
        return {
            **asdict(self.scheduler.snapshot(now)),
            "engines_down": list(self.pool.down.values()),
            "waiting_bytes": self.room.bytes,
            "ordering": self.settings.scheduler.policy,
            "backend": self.settings.engine.backend,
            "backend_models": list(self.engine_client.models),
            "tokenizer": self.sizing.method,
            "uptime_s": round(time.time() - self.started_at, 1),
            "limits": self.settings.limits.model_dump(),
            "settings_error": self.settings_error,
            "outcomes": dict(self._outcomes),
            **{name: self._totals[name] for name in (*totals, "output_tokens")},
            "recent": self._recent.summary(now),
            **self._attainment.status(now),
            **self.controller.status(),
        }

    def _within_connections(self, settings: Settings) -> Settings:
        capacity = waiting_capacity()
        if capacity is None or settings.limits.max_waiting <= capacity:
            return settings
        if self.settings.limits.max_waiting != capacity:
            logger.warning(
                "limits.max_waiting is lowered to %d, as no more connections fit. Raise the limit "
                "on open files, or RAY_SERVE_HAPROXY_MAXCONN if it is set.",
                capacity,
            )
        return overridden(settings, {"limits": {"max_waiting": capacity}})

    async def _tick_for_ever(self) -> None:
        while True:
            await asyncio.sleep(TICK_S)
            now = time.monotonic()
            self._drop_stalled_clients()
            if (since := self.engine_client.empty_since) and now - since > NO_ENGINE_PATIENCE_S:
                self.dispatcher.turn_all_away()
            self._recent.sample(self.scheduler.waiting, self.scheduler.in_flight, now)
            if self._metrics:
                self._metrics.update(self.status())

    def _drop_stalled_clients(self) -> None:
        limit = self.settings.limits.max_stall
        for client in self._clients:
            if client.stalled_for is None:
                continue
            if client.stalled_for >= limit:
                message = f"The client sent or read nothing for {limit:g} s."
                client.interrupt.throw(RequestError(Outcome.CLIENT_TOO_SLOW, message))
            client.stalled_for += TICK_S
