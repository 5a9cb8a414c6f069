"""The HTTP interface, as an ASGI application that needs no Ray. docs/http-api.md describes it."""

import json
import random
from collections.abc import Awaitable, Callable
from urllib.parse import quote

from starlette.requests import Request
from starlette.routing import Match
from starlette.types import Message, Receive, Scope, Send

from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.router import admin, ui
from ewsjf_ray.router.engine_client import EngineLost, no_engine
from ewsjf_ray.router.handler import RequestHandler
from ewsjf_ray.router.http import headers
from ewsjf_ray.router.http.client import Client
from ewsjf_ray.router.http.relay import read_whole
from ewsjf_ray.router.service import Service
from ewsjf_ray.vllm_api.routes import Format

MAX_ADMIN_BODY_BYTES = 1024 * 1024
_SCHEDULED = {route.value: route for route in Format}
_FOR_BROWSERS = ("/ewsjf/ui", "/ewsjf/status")
"""These take the key as a Basic password too. Browsers resend that unasked, so both only read."""


class Api:
    def __init__(self, service: Service) -> None:
        self._service = service
        self._handlers: dict[tuple[str, str], Callable[[Client], Awaitable[None]]] = {
            ("GET", "/"): self._index,
            ("GET", "/health"): self._health,
            ("GET", "/v1/models"): self._models,
            ("GET", "/ewsjf/status"): self._status,
            ("POST", "/tokenize"): self._ask_any_engine,
            ("POST", "/detokenize"): self._ask_any_engine,
        }
        self._mounted = [*admin.routes(service.controller), *ui.routes()]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._lifespan(receive, send)
        if scope["type"] == "websocket":
            return await send({"type": "websocket.close"})
        client = Client(scope, receive, send)
        if client.method == "POST" and (route := _SCHEDULED.get(client.path)):
            return await RequestHandler(self._service, route, client).run()
        for_browser = client.method == "GET" and client.path in _FOR_BROWSERS
        try:
            async with self._service.attending(client):
                if client.path not in ("/", "/health"):
                    self._service.access.authenticate(client, basic=for_browser)
                if handler := self._handlers.get((client.method, client.path)):
                    await handler(client)
                else:
                    await self._call_mounted(client, scope, receive, send)
        except RequestError as error:
            ask = for_browser and error.outcome is Outcome.UNAUTHORIZED
            challenge = [(b"www-authenticate", b'Basic realm="ewsjf"')] if ask else []
            await client.refuse(error, challenge)

    async def _lifespan(self, receive: Receive, send: Send) -> None:
        await receive()
        await self._service.start()
        await send({"type": "lifespan.startup.complete"})
        await receive()
        await self._service.stop()
        await send({"type": "lifespan.shutdown.complete"})

    async def _index(self, client: Client) -> None:
        """It tells nothing of this application, so it needs no key."""
        page = f"{client.root}/ewsjf/ui"
        if "text/html" in client.header(b"accept"):
            return await client.reply(307, [(b"location", quote(page).encode())], b"")
        await _reply(client, {"name": "ewsjf-ray", "api": f"{client.root}/v1", "page": page})

    async def _health(self, client: Client) -> None:
        if not self._service.engine_client.ready:
            raise no_engine()
        await _reply(client, {"status": "ok"})

    async def _models(self, client: Client) -> None:
        engine_client = self._service.engine_client
        if not engine_client.models:
            await engine_client.require_engine()
        common = {"object": "model", "created": int(self._service.started_at), "owned_by": "ewsjf"}
        data = [common | model for model in engine_client.models.values()]
        await _reply(client, {"object": "list", "data": data})

    async def _status(self, client: Client) -> None:
        await _reply(client, self._service.status())

    async def _ask_any_engine(self, client: Client) -> None:
        engine_client = self._service.engine_client
        body = await client.read_body(self._service.settings.limits.max_body_bytes)
        await engine_client.require_engine()
        sent = headers.for_engine(client)
        for engine_id in random.sample(list(engine_client.ready), len(engine_client.ready)):
            try:
                async with engine_client.post(engine_id, client.path, body, sent) as response:
                    reply = await read_whole(response)
            except EngineLost:
                self._service.pool.report_failure(engine_id)
            else:
                return await client.reply(reply.status, reply.headers, reply.body)
        raise RequestError(Outcome.ENGINE_LOST, "No engine answered.")

    async def _call_mounted(
        self, client: Client, scope: Scope, receive: Receive, send: Send
    ) -> None:
        matches = {route.matches(scope)[0]: route for route in self._mounted}
        if Match.FULL not in matches:
            paths = {*_SCHEDULED, *(path for _, path in self._handlers)}
            if Match.PARTIAL in matches or client.path in paths:
                raise RequestError(
                    Outcome.WRONG_METHOD, f"This route does not take {client.method}."
                )
            raise RequestError(Outcome.NOT_FOUND, f"There is no route {client.path[:200]}.")
        if client.method not in ("GET", "HEAD") or client.path == "/ewsjf/trace":
            self._service.access.require_admin(client)
        body = await client.read_body(MAX_ADMIN_BODY_BYTES)
        # A policy write runs to its end even if its caller leaves.
        client.stop_watching()

        async def replay() -> Message:
            return {"type": "http.request", "body": body}

        response = await matches[Match.FULL].endpoint(Request(scope, replay))
        await response(scope, receive, send)


async def _reply(client: Client, content: object) -> None:
    passed = [(b"content-type", b"application/json"), (b"cache-control", b"no-store")]
    await client.reply(200, passed, json.dumps(content).encode())
