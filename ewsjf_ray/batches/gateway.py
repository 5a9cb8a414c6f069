"""The worker's way to the engines: a Router of its own, which has no callers but the batches.

So a line is sized, queued, limited, retried and counted by the same code as any other call,
while the work of that falls on no process that serves one.
"""

from collections.abc import Callable
from typing import Any

from ewsjf_ray.batches.records import Batch
from ewsjf_ray.config import AccessSettings, Settings
from ewsjf_ray.protocol.messages import Address
from ewsjf_ray.protocol.outcomes import RequestError
from ewsjf_ray.queue_manager.routers import BATCH_WORKER_PREFIX
from ewsjf_ray.router.access import RequestContext
from ewsjf_ray.router.api import Api
from ewsjf_ray.router.own_calls import Answer, call_queued
from ewsjf_ray.scheduling.request import Priority


class _Parent:
    """In place of a Serve handle. A worker knows only the manager that started it."""

    def __init__(self, address: Address) -> None:
        self._address = address

    async def address(self) -> Address:
        return self._address

    async def run(self, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError("Only a Router's routes call the manager, and none is served.")


class Gateway:
    def __init__(self, settings: Settings, manager: Address) -> None:
        # The Routers have checked each caller's key, so the worker needs none.
        self.api = Api(settings.model_copy(update={"access": AccessSettings()}), _Parent(manager))
        self.api.tickets.name = BATCH_WORKER_PREFIX + self.api.tickets.name
        self.reconfigure(settings)

    @property
    def settings(self) -> Settings:
        return self.api.settings.current

    def reconfigure(self, settings: Settings) -> None:
        self.api.settings.current = settings
        self.api.tickets.limits.limits = settings.limits

    def engines(self, model: str) -> int:
        return len(self.api.directory.models[model].ready)

    def model_of(self, name: str | None) -> str:
        """Whose feed takes a line. One with an unknown name gets its 404 from the first."""
        first = next(iter(self.api.directory.models))
        try:
            return self.api.directory.resolve(name)[0] or first
        except RequestError:
            return first

    async def call(
        self, batch: Batch, url: str, body: bytes, request_id: str, on_admitted: Callable[[], None]
    ) -> Answer:
        context = RequestContext(tenant=batch.tenant, priority=Priority.BATCH)
        return await call_queued(
            self.api.queued, url, body, context, request_id, on_admitted=on_admitted
        )
