"""`/ewsjf/engines`: lists a model's engines, and adds, drains and removes external ones."""

from pydantic import Field, StrictBool
from starlette.responses import JSONResponse, Response

from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.queue_manager.pool import calls
from ewsjf_ray.router.routing import Call, Endpoint, Needs
from ewsjf_ray.scheduling.validation import Strict

PATH = "/ewsjf/engines"


class Engine(Strict):
    url: str = Field(min_length=1, max_length=2048)
    """Or the id of an engine that is listed."""
    drain: StrictBool = False


async def _list(call: Call) -> Response:
    return JSONResponse(await call.manager.read(calls.list_engines, call.model))


async def _add_or_drain(call: Call) -> Response:
    engine = await call.parse_body(Engine)
    action: calls.Action = "drain" if engine.drain else "add"
    return JSONResponse(
        await call.manager.ask(calls.change_engines, call.model, action, engine.url)
    )


async def _remove(call: Call) -> Response:
    if not (url := call.request.query_params.get("url")):
        raise RequestError(Outcome.INVALID_REQUEST, "Name the engine with ?url=.")
    return JSONResponse(await call.manager.ask(calls.change_engines, call.model, "remove", url))


ENDPOINTS = [
    Endpoint("GET", PATH, _list),
    Endpoint("POST", PATH, _add_or_drain, Needs.ADMIN_KEY),
    Endpoint("DELETE", PATH, _remove, Needs.ADMIN_KEY),
]
