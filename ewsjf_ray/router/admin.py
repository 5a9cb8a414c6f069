"""The routes that read and change a model's policy and adapters, and export its trace."""

import re

from pydantic import BaseModel, ConfigDict, Field, StrictBool
from starlette.responses import JSONResponse, Response

from ewsjf_ray.policies.store import Version
from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.queue_manager import calls
from ewsjf_ray.queue_manager.pool.adapters import LOAD, UNLOAD
from ewsjf_ray.router.routing import Call, Endpoint, Needs
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.scheduling.validation import Strict
from ewsjf_ray.workloads.recording import MEDIA_TYPE


class Pin(Strict):
    pinned: StrictBool


class Adapter(BaseModel):
    """The body of a load or an unload. Its other fields are for the engines to judge."""

    model_config = ConfigDict(extra="allow")
    lora_name: str = Field(min_length=1, max_length=1024)


async def _get_policy(call: Call) -> Response:
    return _policy_response(await call.manager.read(calls.policy, call.model))


async def _put_policy(call: Call) -> Response:
    policy = await call.parse_body(Policy)
    version = await call.manager.ask(calls.set_policy, call.model, policy, _base_version(call))
    return _policy_response(version)


async def _rollback(call: Call) -> Response:
    return _policy_response(await call.manager.ask(calls.rollback, call.model, _base_version(call)))


async def _history(call: Call) -> Response:
    return JSONResponse(await call.manager.ask(calls.history, call.model))


async def _pin(call: Call) -> Response:
    pin = await call.parse_body(Pin)
    await call.manager.ask(calls.pin, call.model, pin.pinned)
    return JSONResponse(pin.model_dump())


async def _trace(call: Call) -> Response:
    return Response(await call.manager.ask(calls.trace, call.model), media_type=MEDIA_TYPE)


async def _change_adapter(call: Call) -> Response:
    adapter = await call.parse_body(Adapter)
    status, content_type, body = await call.manager.ask(
        calls.change_adapter, call.model, call.client.path, adapter.model_dump()
    )
    return Response(body, status, media_type=content_type)


def _policy_response(version: Version) -> Response:
    """The body is the policy alone, so that PUT accepts it as it is."""
    headers = {"etag": f'"{version.version}"', "x-ewsjf-policy-version": str(version.version)}
    return JSONResponse(version.policy.model_dump(), headers=headers)


def _base_version(call: Call) -> int | None:
    """The version that the writer has seen, or None if it does not care."""
    tag = call.client.header(b"if-match") or "*"
    if tag == "*":
        return None
    if match := re.fullmatch(r'(?:W/)?"?([0-9]{1,18})"?', tag):
        return int(match[1])
    raise RequestError(Outcome.INVALID_REQUEST, 'If-Match must be one policy version, such as "7".')


ENDPOINTS = [
    Endpoint("GET", "/ewsjf/policy", _get_policy),
    Endpoint("PUT", "/ewsjf/policy", _put_policy, Needs.ADMIN_KEY),
    Endpoint("POST", "/ewsjf/policy/rollback", _rollback, Needs.ADMIN_KEY),
    Endpoint("GET", "/ewsjf/policy/history", _history),
    Endpoint("PUT", "/ewsjf/policy/pin", _pin, Needs.ADMIN_KEY),
    Endpoint("GET", "/ewsjf/trace", _trace, Needs.ADMIN_KEY),
    Endpoint("POST", LOAD, _change_adapter, Needs.ADMIN_KEY),
    Endpoint("POST", UNLOAD, _change_adapter, Needs.ADMIN_KEY),
]
