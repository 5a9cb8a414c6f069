"""The queue manager as a Serve deployment of one replica."""

import gc

import ray
from ray import serve
from ray.serve.handle import DeploymentHandle

from ewsjf_ray.config import Settings
from ewsjf_ray.models import by_model
from ewsjf_ray.protocol.engine import Launch
from ewsjf_ray.queue_manager.calls import ManagerCalls
from ewsjf_ray.queue_manager.manager import Manager
from ewsjf_ray.queue_manager.stats.metrics import Metrics


@serve.deployment(
    name="QueueManager",
    num_replicas=1,
    max_ongoing_requests=10_000,
    # Admission stands still until Serve has seen it dead, and has started another.
    health_check_period_s=0.5,
    health_check_timeout_s=10,
    graceful_shutdown_wait_loop_s=0.1,
    logging_config={"enable_access_log": False},
)
class QueueManager(ManagerCalls):
    async def __init__(  # type: ignore[misc]  # Serve awaits a constructor.
        self, settings: Settings, engines: dict[str, dict[str, DeploymentHandle]]
    ) -> None:
        """`engines` has the Engine deployment of each model and group."""
        app_name = serve.get_replica_context().app_name
        manager = Manager(settings, engines, app_name, Metrics(by_model(settings).keys()))
        scalings = [model.pool.managed.scaling for model in manager.models.values()]
        for scaling in scalings:
            scaling.neighbours = [other for other in scalings if other is not scaling]
        await manager.start(ray.util.get_node_ip_address())
        super().__init__(manager)
        # A full collection would otherwise walk every module, and hold up every grant.
        gc.freeze()

    async def launches_to_try(self, model: str, group: str, deployed: Launch) -> list[Launch]:
        """For an Engine replica that is starting. In an upgrade we may not know its group."""
        known = self._manager.models.get(model)
        if known is None or group not in known.pool.managed.rollout.groups:
            return [deployed]
        return await known.pool.launches_to_try(group, deployed)

    async def start_failed(self, model: str, cause: str) -> None:
        if known := self._manager.models.get(model):
            known.pool.managed.start_failed(cause)

    async def check_health(self) -> None:
        self._manager.raise_if_broken()

    async def __del__(self) -> None:
        if hasattr(self, "_manager"):
            await self._manager.retire()
