"""One model: its scheduler, and all that feeds it."""

from collections.abc import Callable
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from ewsjf_ray.config import Settings
from ewsjf_ray.protocol.messages import ModelState
from ewsjf_ray.queue_manager.pool.adapters import Adapters
from ewsjf_ray.queue_manager.pool.engine_pool import EnginePool
from ewsjf_ray.queue_manager.pool.rotation import Rotation
from ewsjf_ray.queue_manager.stats.totals import Totals
from ewsjf_ray.queue_manager.tuning.controller import PolicyController
from ewsjf_ray.queue_manager.tuning.jobs import Jobs
from ewsjf_ray.scheduling.guard import Guard
from ewsjf_ray.scheduling.scheduler import Scheduler

if TYPE_CHECKING:
    from ray.serve.handle import DeploymentHandle


class Model:
    def __init__(
        self,
        settings: Settings,
        totals: Totals,
        on_change: Callable[[], None],
        replicas: "DeploymentHandle | None" = None,
        jobs: Jobs | None = None,
    ) -> None:
        """`on_change` asks for a round of the scheduler."""
        self.settings = settings
        self.totals = totals
        self.scheduler = Scheduler(settings.scheduler.initial, settings.scheduler.policy)
        self.rotation = Rotation(self.scheduler, on_change)
        self.controller = PolicyController(settings, self.scheduler, jobs)
        self.controller.on_change = self._policy_changed
        adapters = Adapters(settings.state_dir)
        self.pool = EnginePool(settings.engine, replicas, self.rotation, adapters)
        self._names: list[str] = []

    def reconfigure(self, settings: Settings, now: float) -> None:
        if settings.scheduler.policy != self.settings.scheduler.policy:
            self.scheduler.set_ordering(settings.scheduler.policy, now)
        self.scheduler.guard = Guard(**settings.scheduler.guard.model_dump())
        self.scheduler.set_tenant_weights(settings.access.tenant_weights)
        self.totals.judge_by(settings.slo)
        self.settings = self.controller.settings = settings

    @property
    def served_names(self) -> list[str]:
        """As its engines list them. They outlast the last engine."""
        loads = self.scheduler.engines
        ready = [each for each in self.rotation.engines.values() if not loads[each.id].draining]
        if ready:
            self._names = list({entry["id"]: None for each in ready for entry in each.models})
        return self._names

    def state(self) -> ModelState:
        engines, version = list(self.rotation.engines.values()), self.controller.policy_version
        return ModelState(engines, self.rotation.draining, version, self.scheduler.spans)

    def status(self, now: float) -> dict[str, Any]:
        return {
            **asdict(self.scheduler.snapshot(now)),
            "engines_down": list(self.pool.down.values()),
            "ordering": self.settings.scheduler.policy,
            "backend": self.settings.engine.backend,
            "backend_models": self.served_names,
            **self.totals.status(now),
            **self.controller.status(),
        }

    def _policy_changed(self) -> None:
        self.rotation.is_news = True
        self.rotation.on_change()
