"""One model: its scheduler, and all that feeds it."""

from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from ewsjf_ray.config import Settings
from ewsjf_ray.protocol.messages import ModelState
from ewsjf_ray.queue_manager.pool.engine_pool import EnginePool
from ewsjf_ray.queue_manager.pool.roster import Roster
from ewsjf_ray.queue_manager.stats.totals import Totals
from ewsjf_ray.queue_manager.tuning.controller import PolicyController
from ewsjf_ray.queue_manager.tuning.jobs import Jobs
from ewsjf_ray.scheduling.scheduler import Scheduler
from ewsjf_ray.simulation.profiles import load_profile

if TYPE_CHECKING:
    from ray.serve.handle import DeploymentHandle


class Model:
    def __init__(
        self,
        settings: Settings,
        totals: Totals,
        on_change: Callable[[], None],
        replicas: "Mapping[str, DeploymentHandle] | None" = None,
        jobs: Jobs | None = None,
    ) -> None:
        """`on_change` asks for a round of the scheduler. `replicas` are by group."""
        self.settings = settings
        self.totals = totals
        self.scheduler = Scheduler(settings.scheduler.initial, settings.scheduler.policy)
        self.scheduler.prior = load_profile(settings.engine.profile).times
        self.roster = Roster(self.scheduler, on_change, settings.engine.drain_timeout)
        self.controller = PolicyController(settings, self.scheduler, jobs)
        self.controller.on_change = self.roster.changed
        self.pool = EnginePool(settings, replicas or {}, self.roster)
        self._names: list[str] = []

    def reconfigure(self, settings: Settings, now: float) -> None:
        if settings.scheduler.policy != self.settings.scheduler.policy:
            self.scheduler.set_ordering(settings.scheduler.policy, now)
        self.scheduler.guard = settings.scheduler.guard
        self.scheduler.slo = settings.slo
        self.scheduler.set_tenant_weights(settings.access.tenant_weights)
        self.totals.judge_by(settings.slo)
        self.pool.reconfigure(settings)
        self.settings = self.controller.settings = settings

    @property
    def served_names(self) -> list[str]:
        """As its engines list them. They outlast the last engine."""
        if ready := self.roster.serving:
            self._names = list({entry["id"]: None for each in ready for entry in each.models})
        return self._names

    def state(self) -> ModelState:
        engines, serving = self.roster.engines, {engine.id for engine in self.roster.serving}
        return ModelState(
            engines=engines,
            draining=[engine.id for engine in engines if engine.id not in serving],
            policy_version=self.controller.policy_version,
            spans=self.scheduler.spans,
            pool=self.pool.state(),
        )

    def status(self, now: float) -> dict[str, Any]:
        snapshot = asdict(self.scheduler.snapshot(now))
        return {
            **snapshot,
            **self.pool.status(snapshot["engines"]),
            "ordering": self.settings.scheduler.policy,
            "backend": self.settings.engine.backend,
            "backend_models": self.served_names,
            **self.totals.status(now),
            **self.controller.status(),
        }
