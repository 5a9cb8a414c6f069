"""The routes that read and change a model's policy and adapters, and export its trace.

The API guards them, and the queue manager does the work.
"""

import json
import re
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, Field, StrictBool, ValidationError
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from ewsjf_ray.config import describe
from ewsjf_ray.policies.store import Version
from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.queue_manager.pool.adapters import LOAD, UNLOAD
from ewsjf_ray.router.link.connection import Call
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.scheduling.validation import Strict
from ewsjf_ray.workloads.recording import MEDIA_TYPE

Model = TypeVar("Model", bound=BaseModel)
Handler = Callable[[Call, Request], Awaitable[Response]]


class Pin(Strict):
    pinned: StrictBool


class Adapter(BaseModel):
    """The rest is for the engines to judge."""

    model_config = ConfigDict(extra="allow")
    lora_name: str = Field(min_length=1, max_length=1024)


def routes(ask_manager: Call) -> list[Route]:
    def route(path: str, **handlers: Handler) -> Route:
        async def endpoint(request: Request) -> Response:
            def ask(method: str, *args: Any) -> Awaitable[Any]:
                return ask_manager(method, request.query_params.get("model"), *args)

            return await handlers["GET" if request.method == "HEAD" else request.method](
                ask, request
            )

        return Route(path, endpoint, methods=list(handlers))

    return [
        route("/ewsjf/policy", GET=_get_policy, PUT=_put_policy),
        route("/ewsjf/policy/rollback", POST=_rollback),
        route("/ewsjf/policy/history", GET=_history),
        route("/ewsjf/policy/pin", PUT=_pin),
        route("/ewsjf/trace", GET=_trace),
        route(LOAD, POST=_change_adapter),
        route(UNLOAD, POST=_change_adapter),
    ]


async def _get_policy(ask: Call, request: Request) -> Response:
    return _policy_response(await ask("policy"))


async def _put_policy(ask: Call, request: Request) -> Response:
    return _policy_response(await ask("set_policy", await _parse(request, Policy), _base(request)))


async def _rollback(ask: Call, request: Request) -> Response:
    return _policy_response(await ask("rollback", _base(request)))


async def _history(ask: Call, request: Request) -> Response:
    return JSONResponse(await ask("history"))


async def _pin(ask: Call, request: Request) -> Response:
    pin = await _parse(request, Pin)
    await ask("pin", pin.pinned)
    return JSONResponse(pin.model_dump())


async def _trace(ask: Call, request: Request) -> Response:
    return Response(await ask("trace"), media_type=MEDIA_TYPE)


async def _change_adapter(ask: Call, request: Request) -> Response:
    adapter = await _parse(request, Adapter)
    path = UNLOAD if request.scope["path"].endswith(UNLOAD) else LOAD
    status, content_type, body = await ask("change_adapter", path, adapter.model_dump())
    return Response(body, status, media_type=content_type)


def _policy_response(version: Version) -> Response:
    """The body is the policy alone, so that PUT accepts it as it is."""
    headers = {"etag": f'"{version.version}"', "x-ewsjf-policy-version": str(version.version)}
    return JSONResponse(version.policy.model_dump(), headers=headers)


def _base(request: Request) -> int | None:
    """The version that the writer has seen, if it cares."""
    tag = request.headers.get("if-match", "*").strip()
    if tag == "*":
        return None
    if match := re.fullmatch(r'(?:W/)?"?([0-9]{1,18})"?', tag):
        return int(match[1])
    raise RequestError(Outcome.INVALID_REQUEST, 'If-Match must be one policy version, such as "7".')


async def _parse(request: Request, model: type[Model]) -> Model:
    try:
        # Python's parser reads NaN, which lets it be refused by name.
        fields: Any = json.loads(await request.body())
    except (ValueError, RecursionError) as error:
        raise RequestError(Outcome.INVALID_REQUEST, f"The body is not JSON: {error}.") from None
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        name = model.__name__.lower()
        raise RequestError(Outcome.INVALID_REQUEST, f"Invalid {name}: {describe(error)}.") from None
