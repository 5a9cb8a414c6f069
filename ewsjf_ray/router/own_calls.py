"""Runs a body that came by no connection, such as a line of a batch, as any caller's request."""

import asyncio
from collections.abc import Callable
from typing import NamedTuple

from starlette.types import Message

from ewsjf_ray.protocol.outcomes import Outcome
from ewsjf_ray.router.access import RequestContext
from ewsjf_ray.router.handler import RequestHandler
from ewsjf_ray.router.http.client import Client
from ewsjf_ray.router.queued import Queued
from ewsjf_ray.vllm_api.routes import ROUTES


class Answer(NamedTuple):
    status: int
    body: bytes
    outcome: Outcome
    retry_after: int | None


async def call_queued(
    queued: Queued,
    path: str,
    body: bytes,
    context: RequestContext,
    request_id: str,
    *,
    on_admitted: Callable[[], None] | None = None,
) -> Answer:
    """`path` is a queued route. A refusal is an answer too, and cancelling is a hang-up.

    `on_admitted` is called each time that the call is given an engine.
    """
    body_format = ROUTES["POST", path].format
    if body_format is None:
        raise ValueError(f"{path} is not a queued route")
    unread, sent = [body], list[Message]()

    async def receive() -> Message:
        if unread:
            return {"type": "http.request", "body": unread.pop()}
        never: asyncio.Future[Message] = asyncio.Future()
        return await never

    async def send(message: Message) -> None:
        sent.append(message)

    headers = [(b"content-type", b"application/json"), (b"x-request-id", request_id.encode())]
    client = Client({"method": "POST", "path": path, "headers": headers}, receive, send)
    try:
        handler = RequestHandler(queued, body_format, client, context, on_admitted)
        await handler.run()
    finally:
        client.stop_watching()
    start, *parts = sent
    retry_after = dict(start["headers"]).get(b"retry-after", b"")
    return Answer(
        status=start["status"],
        body=b"".join(part["body"] for part in parts),
        outcome=handler.outcome or Outcome.INTERNAL_ERROR,
        retry_after=int(retry_after) if retry_after.isdigit() else None,
    )
