"""One attempt to have an engine answer a request."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from ewsjf_ray.protocol.outcomes import Outcome
from ewsjf_ray.router.http import headers
from ewsjf_ray.router.http.client import Client
from ewsjf_ray.router.http.errors import Headers
from ewsjf_ray.router.http.events import EventStream, Usage, usage_in
from ewsjf_ray.router.http.upstream import EngineLost, Response


class Reply(NamedTuple):
    """An answer of which the caller has seen nothing yet, so it can still be tried again."""

    outcome: Outcome
    usage: Usage
    status: int
    headers: Headers
    body: bytes


class StreamOwner(Protocol):
    client: Client

    async def stream_began(self, engine_headers: Headers) -> None: ...

    def stream_ended(self, outcome: Outcome, usage: Usage) -> None: ...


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


async def relay_stream(
    response: Response, events: EventStream, owner: StreamOwner, progress: Callable[[], None]
) -> Reply | None:
    """Returns a Reply if the stream was over before anything was passed on."""
    read, feed, write = response.read_any, events.feed, owner.client.write
    # vLLM sends its status before the prefill. Holding that back keeps a retry possible.
    data = b""
    while not events.began:
        if not (chunk := await read()):
            raise EngineLost
        data += feed(chunk)
    if events.outcome not in (None, Outcome.COMPLETED):
        data += feed(await response.read()) + events.finish()
        return Reply(events.outcome, Usage(), 200, headers.from_engine(response), data)

    await owner.stream_began(headers.from_engine(response))
    while events.outcome is None:
        progress()
        if data:
            await write(data)
        if chunk := await read():
            data = feed(chunk)
            continue
        data = events.finish()
        if events.outcome is None:
            raise EngineLost
    # Before the last event goes out, as clients hang up the moment that they see it.
    progress()
    owner.stream_ended(events.outcome, events.usage)
    while not response.at_end:
        if data:
            await write(data)
        data = feed(await read())
    await write(data + events.finish(), more=False)
    return None
