"""The queue manager: every model's backlog on one event loop, behind one socket."""

import asyncio
import json
import logging
import os
import time
from collections.abc import Mapping
from functools import partial
from math import inf
from typing import TYPE_CHECKING, Any

import msgspec

from ewsjf_ray.config import Settings
from ewsjf_ray.models import ONLY, by_model, names_of, overridden
from ewsjf_ray.protocol.messages import TICK_S, Address, Configure, ToManager
from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.protocol.wire import KEY_BYTES, Connection
from ewsjf_ray.queue_manager.batches import BatchWorker
from ewsjf_ray.queue_manager.dispatcher import Dispatcher
from ewsjf_ray.queue_manager.limits import QueueLimits, within_connections
from ewsjf_ray.queue_manager.model import Model
from ewsjf_ray.queue_manager.routers import Routers
from ewsjf_ray.queue_manager.stats.ledger import Ledger
from ewsjf_ray.queue_manager.stats.totals import Totals
from ewsjf_ray.queue_manager.status import model_status
from ewsjf_ray.queue_manager.tuning.jobs import Jobs

if TYPE_CHECKING:
    from ray.serve.handle import DeploymentHandle

    from ewsjf_ray.queue_manager.stats.metrics import Metrics

logger = logging.getLogger("ray.serve")

SAMPLE_EVERY_S = 2.0
HANDOVER_S = 5.0
"""For a successor to reach the draining engines, before this manager lets them go."""


class Manager:
    def __init__(
        self,
        settings: Settings,
        engines: "Mapping[str, Mapping[str, DeploymentHandle]] | None" = None,
        app_name: str | None = None,
        metrics: "Metrics | None" = None,
    ) -> None:
        """Without `engines`, `app_name` and `metrics`, it needs no Ray."""
        self.models = {
            name: Model(
                own,
                Totals(name, metrics),
                partial(self._changed, name),
                (engines or {}).get(name),
                Jobs(app_name, name) if app_name else None,
            )
            for name, own in by_model(settings).items()
        }
        only = self.models.get(ONLY)
        self.without_model = only.totals if only else Totals(ONLY, metrics)
        """Counts the calls that ended before their model was known."""
        self.ledger = Ledger(settings)
        self._deployed = settings
        self._metrics = metrics
        self.dispatcher = Dispatcher(
            self.models, QueueLimits(settings.limits), self.without_model, self.ledger.add
        )
        self.quotas = self.dispatcher.quotas
        self.routers = Routers(self.models, self.dispatcher, self._configure)
        self.batches = BatchWorker(self.models, settings)
        self._started_at = time.monotonic()
        self._connections: set[Connection] = set()
        self._loops: list[asyncio.Task[None]] = []
        self._learning: list[asyncio.Task[None]] = []
        self._alarm: asyncio.Handle | None = None
        self._alarm_at = inf
        self._apply(settings, time.monotonic())

    async def start(self, host: str) -> None:
        for model in self.models.values():
            await model.controller.start()
            await model.pool.start()
        key, decoder = os.urandom(KEY_BYTES), msgspec.msgpack.Decoder(ToManager)
        self._server = await asyncio.get_running_loop().create_server(
            lambda: Connection(decoder, self._receive, self._lost, expects_key=key), host, 0
        )
        self.address = Address(host, self._server.sockets[0].getsockname()[1], key, time.time_ns())
        self.batches.start(self.address, has_routers=lambda: self.routers.connected > 0)
        self._learning = [asyncio.create_task(m.controller.run()) for m in self.models.values()]
        loops = (self._tick(), self._sample(), self.ledger.run())
        self._loops = [asyncio.create_task(loop) for loop in loops]

    async def retire(self) -> None:
        """Serves until each Router has stopped or has moved to a successor."""
        self.routers.retire()
        for model in self.models.values():
            model.pool.retire()
        for task in self._learning:
            task.cancel()
        await self.batches.stop()
        had_leases = False
        while self.routers.connected:
            self._dispatch()
            await asyncio.sleep(TICK_S / 5)
            had_leases = any(model.scheduler.in_flight for model in self.models.values())
        for model in self.models.values():
            model.roster.knows_all_leases = False
        await asyncio.sleep(HANDOVER_S if had_leases else 0)
        await self.stop()

    async def stop(self) -> None:
        await self.batches.stop()
        self._server.close()
        for connection in list(self._connections):
            connection.close()
        for task in (tasks := [*self._loops, *self._learning]):
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        await self.ledger.flush()
        await asyncio.gather(*(model.pool.stop() for model in self.models.values()))
        if self._metrics:
            self._metrics.flush()

    def raise_if_broken(self) -> None:
        for task in (*self._loops, *self._learning):
            if task.done() and not task.cancelled():
                task.result()

    def model(self, asked: str | None) -> Model:
        """The model with that name. None names the only one."""
        return self.models[self.model_key(asked)]

    def model_key(self, asked: str | None) -> str:
        if asked is None and ONLY in self.models:
            return ONLY
        if asked in self.models:
            return str(asked)
        for key, model in self.models.items():
            if asked in self.names_of(model):
                return key
        known = ", ".join(key or self.names_of(model)[0] for key, model in self.models.items())
        if asked is None:
            message = f"Name one of the models, with ?model= or --model: {known}."
            raise RequestError(Outcome.INVALID_REQUEST, message)
        message = f"The model `{asked[:256]}` does not exist. The models are: {known}."
        raise RequestError(Outcome.UNKNOWN_MODEL, message)

    @staticmethod
    def names_of(model: Model) -> list[str]:
        return [*model.served_names, *names_of(model.settings.engine)]

    def shared_status(self, tenant: str | None = None) -> dict[str, Any]:
        """What belongs to no one model. With a `tenant`, it names no other."""
        return {
            "waiting_bytes": self.dispatcher.limits.bytes,
            "routers": self.routers.connected,
            "uptime_s": round(time.monotonic() - self._started_at, 1),
            "limits": self.dispatcher.limits.limits.model_dump(),
            "batches": self.batches.status(tenant),
            "ledger_errors": self.ledger.errors,
        }

    def _configure(self, message: Configure, now: float) -> None:
        try:
            settings = overridden(self._deployed, json.loads(message.user_config))
        except ValueError as error:
            logger.warning("A Router's user_config does not fit this manager's args. %s", error)
        else:
            self._apply(within_connections(settings, message.connections), now)
        for model in self.models.values():
            model.pool.configured.set()

    def _apply(self, settings: Settings, now: float) -> None:
        self.batches.reconfigure(settings)
        self.dispatcher.limits.limits = settings.limits
        self.quotas.configure(settings.access, now)
        self.ledger.log_settings = settings.access.request_log
        for name, own in by_model(settings).items():
            self.models[name].reconfigure(own, now)
        for totals in (self.without_model, *(model.totals for model in self.models.values())):
            totals.named_tenants = settings.access.named_tenants

    def _receive(self, connection: Connection, batch: list[ToManager]) -> None:
        self._connections.add(connection)
        self.routers.receive(connection, batch, time.monotonic())
        self._dispatch()
        connection.flush()

    def _lost(self, connection: Connection) -> None:
        self._connections.discard(connection)
        self.routers.lost(connection, time.monotonic())
        self._dispatch()

    def _changed(self, name: str) -> None:
        self.dispatcher.due.add(self.models[name])
        self._wake_at(-inf)

    def _dispatch(self) -> None:
        self._wake_at(self.routers.dispatch(time.monotonic()))

    def _wake_at(self, at: float) -> None:
        if at < self._alarm_at:
            if self._alarm:
                self._alarm.cancel()
            # uvloop rounds to milliseconds, and an early alarm would only be set again.
            delay = max(at - time.monotonic() + 0.001, 0)
            self._alarm_at = at
            self._alarm = asyncio.get_running_loop().call_later(delay, self._wake)

    def _wake(self) -> None:
        self._alarm, self._alarm_at = None, inf
        self._dispatch()

    async def _tick(self) -> None:
        while True:
            await asyncio.sleep(TICK_S)
            self.routers.tick(time.monotonic())
            self._dispatch()

    async def _sample(self) -> None:
        while True:
            await asyncio.sleep(SAMPLE_EVERY_S)
            now = time.monotonic()
            for model in self.models.values():
                model.totals.recent.sample(model.scheduler.waiting, model.scheduler.in_flight, now)
            if self._metrics:
                self._metrics.flush()
                if not self.routers.retiring:
                    statuses = {
                        name: model_status(self, model, None, now)
                        for name, model in self.models.items()
                    }
                    self._metrics.set_gauges(self.shared_status(), statuses)
