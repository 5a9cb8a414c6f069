"""The Engine deployment: each replica owns one server process and the GPUs that it runs on."""

import asyncio
import logging
from collections.abc import Collection
from typing import Any

import ray
from ray import serve

from ewsjf_ray.config import EngineSettings
from ewsjf_ray.engines.autoscaling import WANTED_METRIC
from ewsjf_ray.engines.launch import launch_of
from ewsjf_ray.engines.supervisor import Supervisor
from ewsjf_ray.protocol.engine import EngineInfo

MANAGER_PATIENCE_S = 60.0

logger = logging.getLogger("ray.serve")


@serve.deployment(
    health_check_period_s=1,
    health_check_timeout_s=20,
    graceful_shutdown_wait_loop_s=0.1,
    # Serve rounds this up to one replica at a time.
    rolling_update_percentage=0.001,
    logging_config={"enable_access_log": False},
)
class Engine:
    async def __init__(  # type: ignore[misc]  # Serve awaits a constructor.
        self, settings: EngineSettings, client_key_names: Collection[str], model: str, group: str
    ) -> None:
        self._supervisor = Supervisor(settings, client_key_names)
        name = serve.get_replica_context().replica_id.unique_id
        # The flags may have been changed, or rolled back, since `settings` were deployed.
        launches = await _ask_manager("launches_to_try", model, group, launch_of(settings))
        try:
            host = ray.util.get_node_ip_address()
            self._engine = await self._supervisor.start(name, host, launches or ())
        except (RuntimeError, OSError) as error:
            await _ask_manager("start_failed", model, str(error))
            raise

    async def describe(self) -> EngineInfo | None:
        return None if self._supervisor.fault else self._engine

    async def check_health(self) -> None:
        if fault := self._supervisor.fault:
            raise RuntimeError(fault)

    async def record_autoscaling_stats(self) -> dict[str, float]:
        wanted = self._supervisor.managers.wanted_replicas
        return {} if wanted is None else {WANTED_METRIC: wanted}

    async def __del__(self) -> None:
        await self._supervisor.drain_and_stop()


async def _ask_manager(method: str, *args: Any) -> Any:
    """Calls a method of the QueueManager deployment, which is above this module. None on failure.

    An engine must be able to start without a manager, or beside one of an earlier release.
    """
    try:
        async with asyncio.timeout(MANAGER_PATIENCE_S):
            manager = await asyncio.to_thread(serve.get_deployment_handle, "QueueManager")
            return await getattr(manager, method).remote(*args)
    except Exception as error:
        logger.warning("The queue manager gave no answer to %s: %r", method, error)
        return None
