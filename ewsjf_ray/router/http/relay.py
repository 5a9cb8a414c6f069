"""Passes an engine's answer on to the caller, or holds it so that the call can be tried again."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, Protocol

from ewsjf_ray.protocol.outcomes import Outcome
from ewsjf_ray.router.http import headers
from ewsjf_ray.router.http.client import Client
from ewsjf_ray.router.http.errors import Headers
from ewsjf_ray.router.http.events import EventStream
from ewsjf_ray.router.http.upstream import EngineLost, Response
from ewsjf_ray.router.http.usage import Usage, usage_in


class Reply(NamedTuple):
    """What an engine has said and the caller has not seen: a whole answer, or a stream's error."""

    outcome: Outcome
    usage: Usage
    status: int
    headers: Headers
    body: bytes
    error_status: int | None = None
    """Of an error event, whose stream has the status 200."""


class StreamOwner(Protocol):
    client: Client

    async def stream_began(self, engine_headers: Headers) -> None:
        """An engine's first token is about to be passed on."""

    def stream_ended(self, outcome: Outcome) -> None:
        """Its last event is about to be passed on."""


def is_stream(response: Response) -> bool:
    return response.status == 200 and response.header(b"content-type").startswith(
        b"text/event-stream"
    )


async def read_whole(response: Response) -> Reply:
    body = await response.read()
    status, passed = response.status, headers.from_engine(response)
    if status < 400:
        return Reply(Outcome.COMPLETED, usage_in(body), status, passed, body)
    outcome = Outcome.ENGINE_REFUSED if status < 500 else Outcome.ENGINE_ERROR
    return Reply(outcome, Usage(), status, passed, body)


async def relay_stream(response: Response, events: EventStream, owner: StreamOwner) -> Reply | None:
    """Returns None once the stream has been passed on to its end."""
    # vLLM sends its status before the prefill. Holding that back keeps a retry possible.
    data = b""
    while not events.began:
        if not (chunk := await response.read_any()):
            raise EngineLost
        data += events.feed(chunk)
    if events.outcome not in (None, Outcome.COMPLETED):
        return await _error_in(response, events, unsent=data)
    await owner.stream_began(headers.from_engine(response))
    return await relay_rest(response, events, owner, feed=events.feed, unsent=data)


async def relay_rest(
    response: Response,
    events: EventStream,
    owner: StreamOwner,
    *,
    feed: Callable[[bytes], bytes],
    unsent: bytes,
) -> Reply | None:
    """The loop that runs for every token. `feed` ends in `events.feed`."""
    read, write, data = response.read_any, owner.client.write, unsent
    while events.outcome is None:
        if data:
            await write(data)
        if chunk := await read():
            data = feed(chunk)
            continue
        data = events.finish()
        if events.outcome is None:
            raise EngineLost
    if events.has_failed:
        if data:
            await write(data)
        return await _error_in(response, events, unsent=b"")
    # Before the last event goes out, as clients hang up the moment that they see it.
    owner.stream_ended(events.outcome)
    while not response.at_end:
        if data:
            await write(data)
        data = feed(await read())
    await write(data + events.finish(), more=False)
    return None


async def _error_in(response: Response, events: EventStream, *, unsent: bytes) -> Reply:
    if events.outcome is None or events.outcome is Outcome.ENGINE_LOST:
        raise EngineLost
    with suppress(EngineLost):
        unsent += events.feed(await response.read())
    return Reply(
        outcome=events.outcome,
        usage=Usage(),
        status=200,
        headers=headers.from_engine(response),
        body=unsent + events.finish(),
        error_status=events.error_status,
    )
