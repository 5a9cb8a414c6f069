"""One lease's worth of work: a call on the engine that the manager has granted."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from ewsjf_ray.protocol.messages import Grant, Setback
from ewsjf_ray.protocol.outcomes import Outcome
from ewsjf_ray.router.engine_client import EngineClient
from ewsjf_ray.router.http import headers, sse
from ewsjf_ray.router.http.events import ABORT_MARK, EventStream
from ewsjf_ray.router.http.relay import (
    Reply,
    StreamOwner,
    is_stream,
    read_whole,
    relay_rest,
    relay_stream,
)
from ewsjf_ray.router.http.upstream import EngineLost, Response
from ewsjf_ray.router.request_state import RequestState
from ewsjf_ray.router.resuming.reply import CannotResume, EngineBusy, ReplySoFar
from ewsjf_ray.router.retrying import Failure
from ewsjf_ray.vllm_api.probe import FULL_STATUSES


class Attempt:
    def __init__(
        self,
        request: RequestState,
        grant: Grant,
        engines: EngineClient,
        open_request_ids: set[str],
        trace_headers: dict[str, str],
    ) -> None:
        self._request = request
        self._url = grant.url
        self._engines = engines
        self._open_request_ids = open_request_ids
        self._headers = headers.for_engine(request.client, names_itself=request.size.names_itself)
        self._headers |= trace_headers
        self._response: Response | None = None
        self._is_recalled = False

    @property
    def output_tokens(self) -> int:
        """What this engine has streamed."""
        events, earlier = self._request.events, self._request.produced_tokens
        return max(events.transcript.output_tokens() - earlier, 0) if events else 0

    def recall(self) -> None:
        self._is_recalled = True
        if self._response:
            self._response.close()

    async def run(self, owner: StreamOwner, so_far: ReplySoFar | None) -> Reply | Failure | None:
        """Returns None once a stream has been relayed to its end, or else what is to be done.

        With `so_far` it continues that reply, or raises CannotResume.
        """
        # An engine may abort by this id, and callers reuse theirs.
        request_id = self._headers.get("x-request-id", "")
        if request_id and request_id in self._open_request_ids:
            request_id = self._headers["x-request-id"] = headers.told_apart(request_id)
        self._open_request_ids.add(request_id)
        try:
            reply = await (self._continue(owner, so_far) if so_far else self._begin(owner))
        except EngineLost:
            return Failure(Setback.RECALLED if self._is_recalled else Setback.LOST)
        except EngineBusy as busy:
            # An engine whose core has died answers 500 until it is replaced, which is worth a wait.
            return Failure(Setback.FULL if busy.status in FULL_STATUSES else Setback.LOST)
        finally:
            self._open_request_ids.discard(request_id)
        return reply and (Failure.in_reply(reply) or reply)

    async def ask(self, path: str, fields: sse.Json) -> sse.Json:
        """A side call that a continuation needs, such as `/tokenize`."""
        async with self._post(path, sse.dumps(fields)) as response:
            body = await response.read()
        _require_success(path, response.status)
        return sse.object_in(body)

    async def _begin(self, owner: StreamOwner) -> Reply | None:
        request, size = self._request, self._request.size
        request.events = None
        async with self._post(request.client.path, size.body) as response:
            if is_stream(response):
                request.events = EventStream(
                    size.format,
                    hide_usage=size.hide_usage,
                    hide_token_ids=size.hide_token_ids,
                    may_resume=size.may_resume,
                )
                return await relay_stream(response, request.events, owner)
            reply = await read_whole(response)
        if (
            reply.outcome is Outcome.COMPLETED
            and size.format.generates
            and ABORT_MARK in reply.body
        ):
            raise EngineLost
        return reply

    async def _continue(self, owner: StreamOwner, so_far: ReplySoFar) -> Reply | None:
        request, events = self._request, self._request.events
        assert events
        splice = await so_far.continuation(self)
        async with self._post(request.client.path, sse.dumps(splice.body)) as response:
            _require_success(request.client.path, response.status)
            # Nothing goes out before the new engine has shown that it continues the same reply.
            data = b""
            while not splice.began:
                if not (chunk := await response.read_any()):
                    raise EngineLost
                data += splice.feed(chunk)
            events.transcript.count_from(splice.output_tokens)
            request.produced_tokens = splice.output_tokens
            await owner.stream_began([])
            return await relay_rest(
                response,
                events,
                owner,
                feed=lambda chunk: events.feed(splice.feed(chunk)),
                unsent=events.feed(data),
            )

    @asynccontextmanager
    async def _post(self, path: str, body: bytes) -> AsyncIterator[Response]:
        call = self._engines.call(
            self._url,
            "POST",
            path,
            body,
            self._headers,
            on_connected=self._connected,
            runs_the_model=True,
        )
        try:
            async with call as response:
                yield response
        finally:
            self._response = None

    def _connected(self, response: Response) -> None:
        if self._is_recalled:
            raise EngineLost
        self._response = response


def _require_success(path: str, status: int) -> None:
    if status >= 500 or status in FULL_STATUSES:
        raise EngineBusy(status)
    if status != 200:
        raise CannotResume(f"the next engine answered {status} to {path}")
