"""The worker's way to the engines: the core of a Router, with no callers but the batches.

So a line is sized, queued, limited, retried and counted by the same code as any other call,
while the work of that falls on no process that serves one.
"""

from collections.abc import Callable

from ewsjf_ray.batches.records import Batch
from ewsjf_ray.config import AccessSettings, Settings
from ewsjf_ray.protocol.batches import BATCH_WORKER_PREFIX
from ewsjf_ray.protocol.messages import Address
from ewsjf_ray.protocol.outcomes import RequestError
from ewsjf_ray.router.access import RequestContext
from ewsjf_ray.router.core import Core
from ewsjf_ray.router.own_calls import Answer, call_queued
from ewsjf_ray.scheduling.request import Priority


class Gateway:
    def __init__(self, settings: Settings, manager: Address) -> None:
        async def find_manager() -> Address:
            return manager  # A worker ends with the manager that started it.

        # The Routers have checked each caller's key, so the worker needs none.
        self.core = Core(settings.model_copy(update={"access": AccessSettings()}), find_manager)
        self.core.tickets.name = BATCH_WORKER_PREFIX + self.core.tickets.name
        self.reconfigure(settings)

    @property
    def settings(self) -> Settings:
        return self.core.settings.current

    def reconfigure(self, settings: Settings) -> None:
        self.core.settings.current = settings
        self.core.tickets.limits.limits = settings.limits

    def engines(self, model: str) -> int:
        return len(self.core.directory.models[model].ready)

    def model_of(self, name: str | None) -> str:
        """Whose feed takes a line. One with an unknown name gets its 404 from the first."""
        first = next(iter(self.core.directory.models))
        try:
            return self.core.directory.resolve(name)[0] or first
        except RequestError:
            return first

    async def call(
        self, batch: Batch, url: str, body: bytes, request_id: str, on_admitted: Callable[[], None]
    ) -> Answer:
        context = RequestContext(tenant=batch.tenant, priority=Priority.BATCH)
        return await call_queued(
            self.core.queued, url, body, context, request_id, on_admitted=on_admitted
        )
