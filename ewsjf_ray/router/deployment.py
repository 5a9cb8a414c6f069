"""The Router as a Serve deployment."""

import asyncio
from typing import Any

import ray
from ray import serve
from ray.serve.handle import DeploymentHandle

from ewsjf_ray.config import Settings
from ewsjf_ray.protocol.messages import PROTOCOL, Address
from ewsjf_ray.protocol.outcomes import RequestError
from ewsjf_ray.queue_manager.calls import ManagerCall, P, T
from ewsjf_ray.router.api import Api
from ewsjf_ray.router.http import collector
from ewsjf_ray.router.http.serve_proxy import check_proxy
from ewsjf_ray.router.ready import announce


class _RemoteManager:
    """`ManagerCalls`, through a Serve handle."""

    def __init__(self, handle: DeploymentHandle) -> None:
        self._handle: Any = handle

    async def address(self) -> Address:
        return await self._handle.address.remote(PROTOCOL)

    async def run(
        self, call: ManagerCall[P, T], /, *args: P.args, **kwargs: P.kwargs
    ) -> T | RequestError:
        return await self._handle.run.remote(call, *args, **kwargs)


@serve.deployment(
    name="Router",
    # Out of reach, so that requests wait in our queues and never in Serve's.
    max_ongoing_requests=1_000_000,
    ray_actor_options={"num_cpus": 0},
    # Not None, so that Serve always calls `reconfigure` as part of start-up.
    user_config={},
    logging_config={"enable_access_log": False},
    health_check_period_s=1,
    graceful_shutdown_wait_loop_s=0.2,
)
@serve.ingress()
class Router:
    async def __init__(  # type: ignore[misc]  # Serve awaits a constructor.
        self, settings: Settings, manager: DeploymentHandle
    ) -> None:
        check_proxy(ray.get_runtime_context().get_node_id())
        self._manager = manager
        self._api = Api(settings, _RemoteManager(manager))
        app_name = serve.get_replica_context().app_name
        self._announcing = asyncio.create_task(announce(self._api, app_name))
        collector.exempt_what_is_loaded()

    def __serve_build_asgi_app__(self) -> Api:
        return self._api

    async def reconfigure(self, user_config: dict[str, Any]) -> None:
        await self._api.configure(user_config)

    async def check_health(self) -> None:
        self._api.raise_if_broken()

    async def queue_manager(self) -> DeploymentHandle:
        """For a tuner, which can get a handle only to the ingress."""
        return self._manager

    async def __del__(self) -> None:
        if hasattr(self, "_api"):
            await self._api.stop()
