"""A Router, as an ASGI application that needs no Ray. docs/http-api.md describes its routes."""

import logging
import time
from collections.abc import Iterator, Mapping
from typing import Any

from starlette.middleware.cors import CORSMiddleware
from starlette.types import Message, Receive, Scope, Send

from ewsjf_ray.config import API_KEY_ENV, Settings
from ewsjf_ray.models import by_model
from ewsjf_ray.queue_manager.calls import ManagerHandle
from ewsjf_ray.router import admin, engine_routes, records
from ewsjf_ray.router.batches import BatchRoutes
from ewsjf_ray.router.core import Core
from ewsjf_ray.router.handler import RequestHandler
from ewsjf_ray.router.http.callers import Callers
from ewsjf_ray.router.http.client import Client
from ewsjf_ray.router.manager_client import ManagerClient
from ewsjf_ray.router.overview import Overview
from ewsjf_ray.router.page import ui
from ewsjf_ray.router.routing import Call, Endpoint, RouteTable
from ewsjf_ray.router.unqueued import Unqueued
from ewsjf_ray.vllm_api.http_flags import cors_options
from ewsjf_ray.vllm_api.routes import ROUTES, Handling

logger = logging.getLogger("ray.serve")


class Api(Core):
    def __init__(self, settings: Settings, manager: ManagerHandle) -> None:
        """Call on the running loop."""
        super().__init__(settings, manager.address)
        self._manager = ManagerClient(manager, self._link.heard)
        self._unqueued = Unqueued(self.settings, self._sizing, self.tickets, self._engines)
        self._callers = Callers()
        cors = cors_options(own.engine.vllm_args for own in by_model(settings).values())
        self._across_origins = CORSMiddleware(self._route_across_origins, **cors)
        queued_paths = [path for (_, path), route in ROUTES.items() if route.format]
        self._table = RouteTable(self._endpoints(), queued_paths, self.settings, self._manager)

    def _endpoints(self) -> Iterator[Endpoint]:
        """Every route but the queued ones."""
        yield from Overview(self.directory, self._sizing).endpoints()
        yield from _relayed_at_once(self._unqueued)
        yield from admin.ENDPOINTS
        yield from BatchRoutes().endpoints()
        yield from engine_routes.ENDPOINTS
        yield from records.ENDPOINTS
        yield from ui.endpoints()

    async def configure(self, user_config: Mapping[str, Any]) -> None:
        """The first call starts the Router, and returns once it has heard from the manager."""
        try:
            self.tickets.configure(self.settings.reconfigure(user_config), time.monotonic())
        except ValueError as error:
            if not self._loops:
                raise
            # Serve stops a replica that raises here, and a typo must not cost the backlog.
            self.settings.error = str(error)
            logger.error("The new user_config is ignored. %s", error)
        self.tickets.limits.limits = self.settings.current.limits
        if not self._loops:
            await self.start()
            if self.settings.access.is_open:
                logger.info("%s is not set, so callers need no key.", API_KEY_ENV)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            await _lifespan(receive, send)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close"})
        elif any(name == b"origin" for name, _ in scope["headers"]) and _is_engine_route(scope):
            await self._across_origins(scope, receive, send)
        else:
            await self._route(scope, receive, send)

    async def _route_across_origins(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Drops the engine's own `Vary: Origin`, which the CORS middleware would double."""

        async def without_engines_vary(message: Message) -> None:
            if "headers" in message:
                message["headers"] = [h for h in message["headers"] if h != (b"vary", b"Origin")]
            await send(message)

        await self._route(scope, receive, without_engines_vary)

    async def _route(self, scope: Scope, receive: Receive, send: Send) -> None:
        client = Client(scope, receive, send)
        self._callers.add(client)
        try:
            # Queued routes carry all the traffic, so they are found with one look-up.
            route = ROUTES.get((client.method, client.path))
            if route and route.format:
                await RequestHandler(self.queued, route.format, client).run()
            else:
                await self._table.answer(client, scope, receive, send)
        finally:
            self._callers.remove(client)

    def _tick(self, seconds: float) -> None:
        self._callers.tick(seconds, self.settings.current.limits.max_stall)
        self._manager.tick(seconds)
        super()._tick(seconds)


def _relayed_at_once(unqueued: Unqueued) -> Iterator[Endpoint]:
    """vLLM's routes that take no step of a model."""

    async def to_holder(call: Call) -> None:
        await unqueued.to_holder(call.client, call.request.path_params["response_id"])

    yield Endpoint("GET", "/load", lambda call: unqueued.load(call.client))
    for (method, path), route in ROUTES.items():
        if route.handling is Handling.AT_ONCE:
            yield Endpoint(method, path, lambda call: unqueued.to_any_engine(call.client))
        elif route.handling is Handling.TO_HOLDER:
            yield Endpoint(method, path, to_holder)


def _is_engine_route(scope: Scope) -> bool:
    """Only these get CORS: an origin that may call the model may not read the status."""
    path = scope["path"].removeprefix(scope.get("root_path", "").rstrip("/"))
    return not path.startswith("/ewsjf/")


async def _lifespan(receive: Receive, send: Send) -> None:
    for phase in ("startup", "shutdown"):
        await receive()
        await send({"type": f"lifespan.{phase}.complete"})
