"""A Router, as an ASGI application that needs no Ray. docs/http-api.md describes its routes."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Mapping
from typing import Any
from urllib.parse import quote

from starlette.middleware.cors import CORSMiddleware
from starlette.requests import Request
from starlette.routing import Match
from starlette.types import Message, Receive, Scope, Send

from ewsjf_ray.config import API_KEY_ENV, Settings
from ewsjf_ray.models import ONLY, by_model
from ewsjf_ray.protocol.messages import Acquire, State
from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.router import admin
from ewsjf_ray.router.engine_client import EngineClient
from ewsjf_ray.router.handler import Queued, RequestHandler
from ewsjf_ray.router.http.callers import Callers
from ewsjf_ray.router.http.client import Client
from ewsjf_ray.router.link.connection import Call, ManagerLink
from ewsjf_ray.router.link.directory import Directory, no_engine
from ewsjf_ray.router.link.tickets import Tickets
from ewsjf_ray.router.page import ui
from ewsjf_ray.router.settings import LiveSettings
from ewsjf_ray.router.unqueued import Unqueued
from ewsjf_ray.sizing.pool import SizingPool
from ewsjf_ray.vllm_api.http_flags import cors_options
from ewsjf_ray.vllm_api.routes import PATHS, ROUTES, Handling, template_of

logger = logging.getLogger("ray.serve")

TICK_S = 1.0
NO_ENGINE_PATIENCE_S = 60.0
"""How long requests that are already waiting hold on after the last engine has gone."""
MAX_ADMIN_BODY_BYTES = 1024 * 1024
_WITHOUT_KEY = ("/", "/health", "/ping")
_FOR_BROWSERS = ("/ewsjf/ui", "/ewsjf/status")
"""These take the key as a Basic password too. Browsers resend that unasked, so both only read."""


class Api:
    def __init__(self, settings: Settings, call_manager: Call) -> None:
        """Call on the running loop."""
        models = by_model(settings)
        self.settings = LiveSettings(settings)
        self.directory = Directory(models)
        self.tickets = Tickets(settings.limits, self._take_state)
        self._link = ManagerLink(self.tickets, call_manager)
        self._sizing = SizingPool(models, self.directory.resolve)
        self._engines = EngineClient(self.directory)
        self._queued = Queued(self.settings, self._sizing, self.tickets, self._engines)
        self._unqueued = Unqueued(self.settings, self._sizing, self.tickets, self._engines)
        self._callers = Callers()
        self._started_at = time.time()
        self._loops: list[asyncio.Task[None]] = []
        cors = cors_options(own.engine.vllm_args for own in models.values())
        self._across_origins = CORSMiddleware(self._route_for_a_page, **cors)
        self._handlers: dict[tuple[str, str], Callable[[Client], Awaitable[None]]] = {
            ("GET", "/"): self._index,
            ("GET", "/health"): self._health,
            ("GET", "/ping"): self._health,
            ("POST", "/ping"): self._health,
            ("GET", "/load"): self._unqueued.load,
            ("GET", "/v1/models"): self._models,
            ("GET", "/ewsjf/status"): self._status,
        }
        self._mounted = [*admin.routes(self._link.ask), *ui.routes()]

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
            self._loops = [asyncio.create_task(loop) for loop in (self._link.run(), self._tick())]
            await self._link.heard.wait()
            if self.settings.access.is_open:
                logger.info("%s is not set, so callers need no key.", API_KEY_ENV)

    async def stop(self) -> None:
        await asyncio.gather(*self._queued.in_background, return_exceptions=True)
        for task in self._loops:
            task.cancel()
        await asyncio.gather(*self._loops, return_exceptions=True)
        self._engines.close()
        self._sizing.close()

    def raise_if_broken(self) -> None:
        for task in self._loops:
            if task.done() and not task.cancelled():
                task.result()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            await _lifespan(receive, send)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close"})
        elif any(name == b"origin" for name, _ in scope["headers"]) and _is_vllms(scope):
            await self._across_origins(scope, receive, send)
        else:
            await self._route(scope, receive, send)

    async def _route_for_a_page(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def without_engines_vary(message: Message) -> None:
            if "headers" in message:
                message["headers"] = [h for h in message["headers"] if h != (b"vary", b"Origin")]
            await send(message)

        await self._route(scope, receive, without_engines_vary)

    async def _route(self, scope: Scope, receive: Receive, send: Send) -> None:
        client = Client(scope, receive, send)
        self._callers.add(client)
        try:
            route = ROUTES.get((client.method, client.path))
            if route and route.format:
                await RequestHandler(self._queued, route.format, client).run()
            else:
                await self._answer_at_once(client, scope, receive, send)
        finally:
            self._callers.remove(client)

    async def _answer_at_once(
        self, client: Client, scope: Scope, receive: Receive, send: Send
    ) -> None:
        for_browser = client.method == "GET" and client.path in _FOR_BROWSERS
        template, response_id = template_of(client.path)
        route = ROUTES.get((client.method, template))
        try:
            async with client.interrupt:
                if client.path not in _WITHOUT_KEY:
                    self.settings.access.authenticate(client, basic=for_browser)
                if handler := self._handlers.get((client.method, client.path)):
                    await handler(client)
                elif route and route.handling is Handling.AT_ONCE:
                    await self._unqueued.to_any_engine(client)
                elif route and response_id:
                    await self._unqueued.to_holder(client, response_id)
                else:
                    await self._call_mounted(client, scope, receive, send)
        except RequestError as error:
            ask = for_browser and error.outcome is Outcome.UNAUTHORIZED
            challenge = [(b"www-authenticate", b'Basic realm="ewsjf"')] if ask else []
            await client.refuse(error, challenge)

    async def _index(self, client: Client) -> None:
        """It tells nothing of this application, so it needs no key."""
        page = f"{client.root}/ewsjf/ui"
        if "text/html" in client.header(b"accept"):
            return await client.reply(307, [(b"location", quote(page).encode())], b"")
        await client.reply_json({"name": "ewsjf-ray", "api": f"{client.root}/v1", "page": page})

    async def _health(self, client: Client) -> None:
        if not self.directory.ready:
            raise no_engine()
        if client.path == "/ping":
            return await client.reply(200, [], b"")
        await client.reply_json({"status": "ok"})

    async def _models(self, client: Client) -> None:
        listings = list(self.directory.models.values())
        if not any(listing.entries for listing in listings):
            await listings[0].require_engine()
        common = {"object": "model", "created": int(self._started_at), "owned_by": "ewsjf"}
        entries = {name: entry for each in listings for name, entry in each.entries.items()}
        await client.reply_json({"object": "list", "data": [common | e for e in entries.values()]})

    async def _status(self, client: Client) -> None:
        status = await self._link.ask("status", client.parameter("model"))
        for name, model in status.get("models", {status.get("model", ONLY): status}).items():
            model["tokenizer"] = self._sizing.method(name)
        await client.reply_json(status | {"settings_error": self.settings.error})

    async def _call_mounted(
        self, client: Client, scope: Scope, receive: Receive, send: Send
    ) -> None:
        matches = {route.matches(scope)[0]: route for route in self._mounted}
        if Match.FULL not in matches:
            paths = PATHS | {path for _, path in self._handlers}
            if Match.PARTIAL in matches or template_of(client.path)[0] in paths:
                message = f"This route does not take {client.method}."
                raise RequestError(Outcome.WRONG_METHOD, message)
            raise RequestError(Outcome.NOT_FOUND, f"There is no route {client.path[:200]}.")
        if client.method not in ("GET", "HEAD") or client.path == "/ewsjf/trace":
            self.settings.access.require_admin(client)
        body = await client.read_body(MAX_ADMIN_BODY_BYTES)
        # A policy write runs to its end even if its caller leaves.
        client.stop_watching()

        async def replay() -> Message:
            return {"type": "http.request", "body": body}

        response = await matches[Match.FULL].endpoint(Request(scope, replay))
        await response(scope, receive, send)

    def _take_state(self, state: State) -> None:
        known = {(engine.id, engine.url) for engine in self.directory.ready}
        self.directory.update(state)
        self._engines.follow_directory()
        self._sizing.set_hash_key(state.hash_key)
        for name, listing in self.directory.models.items():
            for engine in listing.ready:
                if (engine.id, engine.url) not in known:
                    self._sizing.engine_up(name, engine)
        if state.keys_revoked:
            self.settings.keys_were_revoked()

    async def _tick(self) -> None:
        while True:
            await asyncio.sleep(TICK_S)
            self._callers.tick(TICK_S, self.settings.current.limits.max_stall)
            long_ago = time.monotonic() - NO_ENGINE_PATIENCE_S
            for name, listing in self.directory.models.items():
                if listing.empty_since is not None and listing.empty_since < long_ago:
                    self._turn_away_waiters(name)

    def _turn_away_waiters(self, model: str) -> None:
        for ticket in self.tickets.open.values():
            asked = ticket.asked
            if isinstance(asked, Acquire) and asked.model == model and not ticket.grant:
                ticket.on_reject(no_engine())


def _is_vllms(scope: Scope) -> bool:
    """The origins that may call the model may not read the status, or change the policy."""
    path = scope["path"].removeprefix(scope.get("root_path", "").rstrip("/"))
    return not path.startswith("/ewsjf/")


async def _lifespan(receive: Receive, send: Send) -> None:
    for phase in ("startup", "shutdown"):
        await receive()
        await send({"type": f"lifespan.{phase}.complete"})
