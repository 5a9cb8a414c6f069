"""The table of the routes that are not queued: who may call each, and what answers it.

Starlette matches the paths. Keys, refusals and hang-ups are dealt with here, once for all routes.
"""

import json
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from typing import Any, NamedTuple, TypeVar

from pydantic import BaseModel, ValidationError
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Route, Router
from starlette.types import ASGIApp, Receive, Scope, Send

from ewsjf_ray.config import describe
from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.router.http.client import Client
from ewsjf_ray.router.manager_client import ManagerClient
from ewsjf_ray.router.settings import LiveSettings

MAX_JSON_BODY_BYTES = 1024 * 1024
_CLIENT = "ewsjf.client"
_ASK_FOR_PASSWORD = (b"www-authenticate", b'Basic realm="ewsjf"')

Body = TypeVar("Body", bound=BaseModel)


class Needs(Enum):
    NO_KEY = auto()
    KEY = auto()
    KEY_OR_PASSWORD = auto()
    """The key may come as a Basic password. Browsers resend that unasked, so only for reads."""
    ADMIN_KEY = auto()


@dataclass(frozen=True, slots=True)
class Call:
    """What a handler is given. Its body is unread."""

    client: Client
    request: Request
    manager: ManagerClient
    settings: LiveSettings

    @property
    def model(self) -> str | None:
        return self.request.query_params.get("model")

    @property
    def visible_tenant(self) -> str | None:
        """The one tenant that this caller may learn about. None if it may see them all."""
        return self.settings.access.visible_tenant(self.client)

    async def read_body(self) -> bytes:
        """Reads a small body. From here on, the handler runs to its end even if its caller left."""
        body = await self.client.read_body(MAX_JSON_BODY_BYTES)
        self.client.stop_watching()
        return body

    async def parse_body(self, shape: type[Body]) -> Body:
        try:
            # Python's parser reads NaN, which lets it be refused by name.
            fields: Any = json.loads(await self.read_body())
        except (ValueError, RecursionError) as error:
            raise RequestError(Outcome.INVALID_REQUEST, f"The body is not JSON: {error}.") from None
        try:
            return shape.model_validate(fields)
        except ValidationError as error:
            message = f"Invalid {shape.__name__.lower()}: {describe(error)}."
            raise RequestError(Outcome.INVALID_REQUEST, message) from None


Handler = Callable[[Call], Awaitable[Response | None]]
"""Returns a response, or None if it has answered through `call.client`. It refuses by raising
`RequestError`."""


class Endpoint(NamedTuple):
    method: str
    path: str
    """A Starlette template, such as `/v1/files/{file_id}`."""
    handler: Handler
    needs: Needs = Needs.KEY


class RouteTable:
    def __init__(
        self,
        endpoints: Iterable[Endpoint],
        queued_paths: Iterable[str],
        settings: LiveSettings,
        manager: ManagerClient,
    ) -> None:
        """`queued_paths` are served elsewhere. They are here for their 405s and redirects."""
        self._settings = settings
        self._manager = manager
        by_path: defaultdict[str, dict[str, Endpoint]] = defaultdict(dict)
        by_path.update({path: {} for path in queued_paths})
        for endpoint in endpoints:
            by_path[endpoint.path][endpoint.method] = endpoint
        fixed_paths_first = sorted(by_path, key=lambda path: "{" in path)
        routes = [
            Route(path, _AnyMethod(partial(self._call_endpoint, by_path[path])))
            for path in fixed_paths_first
        ]
        self._router = Router(routes, default=self._not_found)

    async def answer(self, client: Client, scope: Scope, receive: Receive, send: Send) -> None:
        paths = {"root_path": client.root, "path": client.root + client.path}
        # Starlette's patterns would also match a path with a line break at its end.
        app = self._not_found if client.path.endswith("\n") else self._router
        try:
            async with client.interrupt:
                await app({**scope, **paths, _CLIENT: client}, receive, send)
        except RequestError as error:
            await client.refuse(error)
        except ClientDisconnect:
            pass

    async def _call_endpoint(
        self, by_method: dict[str, Endpoint], scope: Scope, receive: Receive, send: Send
    ) -> None:
        client, access = scope[_CLIENT], self._settings.access
        # An engine's reply to HEAD could not be relayed, so only our own routes take it.
        is_head = client.method == "HEAD" and client.path.startswith("/ewsjf/")
        endpoint = by_method.get("GET" if is_head else client.method)
        if endpoint is None:
            access.authenticate(client)
            raise RequestError(Outcome.WRONG_METHOD, f"This route does not take {client.method}.")
        match endpoint.needs:
            case Needs.KEY:
                access.authenticate(client)
            case Needs.ADMIN_KEY:
                access.require_admin(client)
            case Needs.KEY_OR_PASSWORD:
                try:
                    access.authenticate(client, basic=True)
                except RequestError as error:
                    return await client.refuse(error, [_ASK_FOR_PASSWORD])
        call = Call(client, Request(scope, receive), self._manager, self._settings)
        if (response := await endpoint.handler(call)) is not None:
            await response(scope, receive, send)

    async def _not_found(self, scope: Scope, receive: Receive, send: Send) -> None:
        client = scope[_CLIENT]
        self._settings.access.authenticate(client)
        raise RequestError(Outcome.NOT_FOUND, f"There is no route {client.path[:200]}.")


@dataclass(frozen=True)
class _AnyMethod:
    """Starlette passes an object every method as plain ASGI, where it would wrap a function."""

    app: ASGIApp

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self.app(scope, receive, send)
