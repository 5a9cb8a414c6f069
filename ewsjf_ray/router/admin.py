"""The routes that read and change the policy, and export the trace. The API guards them."""

import json
import re
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from pydantic import BaseModel, StrictBool, ValidationError
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from ewsjf_ray.config import describe
from ewsjf_ray.learning.sample import Sample
from ewsjf_ray.policies.store import Version
from ewsjf_ray.policies.versions import StaleVersion, SwapRefused, Unwritable
from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.queue_manager.policy.controller import PolicyController
from ewsjf_ray.scheduling.policy import Policy, Strict
from ewsjf_ray.tuning.offload import offload
from ewsjf_ray.workloads.recording import MEDIA_TYPE

Model = TypeVar("Model", bound=BaseModel)
Handler = Callable[[PolicyController, Request], Awaitable[Response]]


class Pin(Strict):
    pinned: StrictBool


def routes(controller: PolicyController) -> list[Route]:
    def route(path: str, **handlers: Handler) -> Route:
        async def endpoint(request: Request) -> Response:
            handler = handlers["GET" if request.method == "HEAD" else request.method]
            try:
                return await handler(controller, request)
            except StaleVersion as error:
                raise RequestError(Outcome.STALE_VERSION, f"Not changed: {error}.") from None
            except Unwritable as error:
                raise RequestError(Outcome.STATE_UNWRITABLE, f"Not changed: {error}.") from None
            except SwapRefused as error:
                raise RequestError(Outcome.CONFLICT, f"Not changed: {error}.") from None

        return Route(path, endpoint, methods=list(handlers))

    return [
        route("/ewsjf/policy", GET=_get_policy, PUT=_put_policy),
        route("/ewsjf/policy/rollback", POST=_rollback),
        route("/ewsjf/policy/history", GET=_history),
        route("/ewsjf/policy/pin", PUT=_pin),
        route("/ewsjf/trace", GET=_trace),
    ]


async def _get_policy(controller: PolicyController, request: Request) -> Response:
    return _policy_response(controller.policies.current)


async def _put_policy(controller: PolicyController, request: Request) -> Response:
    policy = await _parse(request, Policy)
    return _policy_response(await controller.policies.swap(policy, "operator", base=_base(request)))


async def _rollback(controller: PolicyController, request: Request) -> Response:
    return _policy_response(await controller.policies.rollback(base=_base(request)))


async def _history(controller: PolicyController, request: Request) -> Response:
    versions = [v.model_dump(exclude={"format_version"}) for v in controller.policies.history()]
    return JSONResponse({"pinned": controller.policies.pinned, "versions": versions})


async def _pin(controller: PolicyController, request: Request) -> Response:
    pin = await _parse(request, Pin)
    await controller.policies.pin(pin.pinned)
    return JSONResponse(pin.model_dump())


async def _trace(controller: PolicyController, request: Request) -> Response:
    sample = controller.observe(controller.settings.learning.history).sample
    return Response(await offload(Sample.export, sample), media_type=MEDIA_TYPE)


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
