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
from ewsjf_ray.learning.policies import StaleVersion, SwapRefused, Unwritable
from ewsjf_ray.learning.policy_store import Version
from ewsjf_ray.learning.sample import Sample
from ewsjf_ray.router.outcomes import Outcome, Refusal
from ewsjf_ray.router.strategy import Strategy
from ewsjf_ray.scheduling.policy import Policy, Strict
from ewsjf_ray.tuning.offload import offload
from ewsjf_ray.workloads.recording import MEDIA_TYPE

Model = TypeVar("Model", bound=BaseModel)
Handler = Callable[[Strategy, Request], Awaitable[Response]]


class Pin(Strict):
    pinned: StrictBool


def routes(strategy: Strategy) -> list[Route]:
    def route(path: str, **handlers: Handler) -> Route:
        async def endpoint(request: Request) -> Response:
            handler = handlers["GET" if request.method == "HEAD" else request.method]
            try:
                return await handler(strategy, request)
            except StaleVersion as error:
                raise Refusal(Outcome.STALE_VERSION, f"Not changed: {error}.") from None
            except Unwritable as error:
                raise Refusal(Outcome.STATE_UNWRITABLE, f"Not changed: {error}.") from None
            except SwapRefused as error:
                raise Refusal(Outcome.CONFLICT, f"Not changed: {error}.") from None

        return Route(path, endpoint, methods=list(handlers))

    return [
        route("/ewsjf/policy", GET=_get_policy, PUT=_put_policy),
        route("/ewsjf/policy/rollback", POST=_rollback),
        route("/ewsjf/policy/history", GET=_history),
        route("/ewsjf/policy/pin", PUT=_pin),
        route("/ewsjf/trace", GET=_trace),
    ]


async def _get_policy(strategy: Strategy, request: Request) -> Response:
    return _policy_response(strategy.policies.current)


async def _put_policy(strategy: Strategy, request: Request) -> Response:
    policy = await _parse(request, Policy)
    return _policy_response(await strategy.policies.swap(policy, "operator", base=_base(request)))


async def _rollback(strategy: Strategy, request: Request) -> Response:
    return _policy_response(await strategy.policies.rollback(base=_base(request)))


async def _history(strategy: Strategy, request: Request) -> Response:
    versions = [v.model_dump(exclude={"format_version"}) for v in strategy.policies.history()]
    return JSONResponse({"pinned": strategy.policies.pinned, "versions": versions})


async def _pin(strategy: Strategy, request: Request) -> Response:
    pin = await _parse(request, Pin)
    await strategy.policies.pin(pin.pinned)
    return JSONResponse(pin.model_dump())


async def _trace(strategy: Strategy, request: Request) -> Response:
    sample = strategy.observe(strategy.settings.learning.history).sample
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
    raise Refusal(Outcome.INVALID_REQUEST, 'If-Match must be one policy version, such as "7".')


async def _parse(request: Request, model: type[Model]) -> Model:
    try:
        # Python's parser reads NaN, which lets it be refused by name.
        fields: Any = json.loads(await request.body())
    except (ValueError, RecursionError) as error:
        raise Refusal(Outcome.INVALID_REQUEST, f"The body is not JSON: {error}.") from None
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        name = model.__name__.lower()
        raise Refusal(Outcome.INVALID_REQUEST, f"Invalid {name}: {describe(error)}.") from None
