"""The Router as a Serve deployment."""

import asyncio
import logging
from typing import Any

import ray
from ray import serve
from ray.serve.handle import DeploymentHandle

from ewsjf_ray.config import Settings
from ewsjf_ray.queue_manager.policy.tuner_calls import TunerCalls
from ewsjf_ray.queue_manager.stats.metrics import Metrics
from ewsjf_ray.router import collector
from ewsjf_ray.router.api import Api
from ewsjf_ray.router.http.front_door import check_front_door
from ewsjf_ray.router.ready import announce
from ewsjf_ray.router.service import Service

logger = logging.getLogger("ray.serve")


@serve.deployment(
    name="Router",
    # Out of reach, so that requests wait in our queues and never in Serve's.
    max_ongoing_requests=1_000_000,
    ray_actor_options={"num_cpus": 0},
    # Not None, so that Serve always calls `reconfigure` as part of start-up.
    user_config={},
    logging_config={"enable_access_log": False},
    graceful_shutdown_wait_loop_s=0.2,
)
@serve.ingress()
class Router(TunerCalls):
    async def __init__(  # type: ignore[misc]
        self, settings: Settings, engines: DeploymentHandle | None
    ) -> None:
        check_front_door(ray.get_runtime_context().get_node_id())
        context = serve.get_replica_context()
        self._service = Service(settings, engines, context.app_name, Metrics())
        self.controller = self._service.controller
        self._serving = False
        await self._service.start()
        self._announcing = asyncio.create_task(announce(self._service, context.app_name))
        collector.exempt_what_is_loaded()

    def __serve_build_asgi_app__(self) -> Api:
        return Api(self._service)

    async def reconfigure(self, user_config: dict[str, Any]) -> None:
        try:
            self._service.reconfigure(user_config)
        except ValueError as error:
            if not self._serving:
                raise
            # Serve stops a replica that raises here, and a typo must not cost the backlog.
            self._service.settings_error = str(error)
            logger.error("The new user_config is ignored. %s", error)
        self._serving = True

    async def check_health(self) -> None:
        self._service.check_health()
