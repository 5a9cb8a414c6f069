"""The Engine deployment: each replica owns one server process and the GPUs that it runs on."""

from collections.abc import Collection

import ray
from ray import serve

from ewsjf_ray.config import EngineSettings
from ewsjf_ray.engines.autoscaling import LOAD_METRIC
from ewsjf_ray.engines.supervisor import Supervisor
from ewsjf_ray.protocol.engine import EngineInfo


@serve.deployment(
    health_check_period_s=1,
    health_check_timeout_s=20,
    graceful_shutdown_wait_loop_s=0.1,
    logging_config={"enable_access_log": False},
)
class Engine:
    async def __init__(  # type: ignore[misc]  # Serve awaits a constructor.
        self, settings: EngineSettings, client_key_names: Collection[str]
    ) -> None:
        self._supervisor = Supervisor(settings, client_key_names)
        name = serve.get_replica_context().replica_id.unique_id
        self._engine = await self._supervisor.start(name, ray.util.get_node_ip_address())

    async def describe(self) -> EngineInfo | None:
        return None if self._supervisor.fault else self._engine

    async def check_health(self) -> None:
        if fault := self._supervisor.fault:
            raise RuntimeError(fault)

    async def record_autoscaling_stats(self) -> dict[str, float]:
        load = self._supervisor.managers.load
        return {} if load is None else {LOAD_METRIC: load}

    async def __del__(self) -> None:
        await self._supervisor.drain_and_stop()
