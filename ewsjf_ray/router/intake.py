"""A request's steps before it joins the queue: who calls, and how large its body is."""

import time

from ewsjf_ray.config import Settings
from ewsjf_ray.protocol.messages import Hold
from ewsjf_ray.queue_manager.limits import SMALL_BODY_BYTES
from ewsjf_ray.router import engine_search
from ewsjf_ray.router.access import RequestContext
from ewsjf_ray.router.engine_client import EngineClient
from ewsjf_ray.router.http.gateway import gateway_terms
from ewsjf_ray.router.link.directory import Listing
from ewsjf_ray.router.queued import Queued
from ewsjf_ray.router.request_state import RequestState
from ewsjf_ray.sizing.pool import INLINE_BYTES
from ewsjf_ray.vllm_api.routes import Format


def take_caller(request: RequestState, context: RequestContext, settings: Settings) -> None:
    request.context = context
    if context.is_gateway:
        request.terms = gateway_terms(request.client, settings.limits.max_wait)
        request.ticket.arrived_at -= request.terms.before_router_s


async def take_body(
    request: RequestState, body_format: Format, settings: Settings, shared: Queued
) -> None:
    """Reads and sizes it. A body that we hold for a while counts towards the limits meanwhile."""
    client, ticket, context = request.client, request.ticket, request.context
    started_at = time.monotonic()

    def hold(body_bytes: int) -> None:
        shared.tickets.ask(ticket, Hold(ticket.id, context.tenant, context.priority, body_bytes))

    def on_growth(body_bytes: int) -> None:
        if body_bytes > SMALL_BODY_BYTES:
            hold(body_bytes)

    body = await client.read_body(settings.limits.max_body_bytes, on_growth)
    if len(body) > INLINE_BYTES:
        hold(len(body))
    content_type = client.header(b"content-type")
    size = await shared.sizing.size(body_format, body, content_type, settings)
    if size.model is None:
        model = await engine_search.first_model_serving(shared.engines, client.path)
        size = await shared.sizing.size(body_format, body, content_type, settings, model)
    request.size = size
    request.sizing_s = time.monotonic() - started_at


async def find_earlier_turns(
    request: RequestState, listing: Listing, engines: EngineClient
) -> None:
    """A call with `previous_response_id` must go to the engine that has stored that response."""
    if not (response_id := request.size.previous_response):
        return
    urls = [engine.url for engine in listing.ready]
    if stored := await engine_search.find_stored(engines, urls, response_id):
        request.only_url = stored.url
        request.size.prompt_tokens += stored.tokens
        # Its blocks were named without the turns before them.
        request.size.blocks = ()
