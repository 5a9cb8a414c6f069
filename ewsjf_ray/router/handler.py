"""The life of one queued request: size, queue, admit, relay, and end exactly once."""

import asyncio
import logging
import time
import traceback
from dataclasses import dataclass, field
from functools import partial

from ewsjf_ray.models import ONLY
from ewsjf_ray.protocol.messages import Acquire, Finish, Grant, Hold
from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.queue_manager.limits import RETRY_AFTER_S, SMALL_BODY_BYTES
from ewsjf_ray.router import engine_search
from ewsjf_ray.router.access import RequestContext
from ewsjf_ray.router.engine_client import EngineClient
from ewsjf_ray.router.http import headers
from ewsjf_ray.router.http.client import Client
from ewsjf_ray.router.http.errors import Headers, reason_header
from ewsjf_ray.router.http.events import EventStream, Usage
from ewsjf_ray.router.http.relay import Reply, is_stream, read_whole, relay_stream
from ewsjf_ray.router.http.upstream import EngineLost
from ewsjf_ray.router.link.directory import Listing, no_engine
from ewsjf_ray.router.link.tickets import Tickets
from ewsjf_ray.router.settings import LiveSettings
from ewsjf_ray.scheduling.request import DEFAULT_TENANT
from ewsjf_ray.sizing.pool import INLINE_BYTES, SizingPool
from ewsjf_ray.sizing.sizer import Size
from ewsjf_ray.vllm_api.routes import Format

logger = logging.getLogger("ray.serve")

RETRY_PAUSE_S = 0.5
_STREAM_HEADERS = [(b"content-type", b"text/event-stream; charset=utf-8")]


@dataclass(frozen=True, slots=True)
class Queued:
    """What the handlers of one Router share."""

    settings: LiveSettings
    sizing: SizingPool
    tickets: Tickets
    engines: EngineClient
    request_ids: set[str] = field(default_factory=set)
    """Of the calls on engines. An engine may abort by this id, and callers reuse theirs."""
    in_background: set[asyncio.Task[None]] = field(default_factory=set)


class RequestHandler:
    _context: RequestContext

    def __init__(self, shared: Queued, body_format: Format, client: Client) -> None:
        self.client = client
        self._shared = shared
        self._format = body_format
        self._ticket = shared.tickets.issue(time.monotonic(), self._wake, client.interrupt.throw)
        self._size = Size(b"", 0)
        self._listing: Listing | None = None
        self._tenant_label = DEFAULT_TENANT
        self._only_url: str | None = None
        self._events: EventStream | None = None
        self._background_id: str | None = None
        self._retries = 0
        self._first_token_at: float | None = None
        self._ended = False
        self._waiter: asyncio.Future[None] | None = None
        self._keepalive: asyncio.Task[None] | None = None

    async def run(self) -> None:
        try:
            async with self.client.interrupt:
                await self._serve(await self._prepare())
        except RequestError as error:
            await self._refuse(error)
        except Exception:
            logger.exception("A request to %s failed inside the Router.", self.client.path)
            message = "The Router failed. See its log."
            await self._refuse(RequestError(Outcome.INTERNAL_ERROR, message))
        except asyncio.CancelledError as hang_up:
            # Serve keeps this in a cycle, where the body would stay until a full collection.
            traceback.clear_frames(hang_up.__traceback__)
            raise
        finally:
            self._end(Outcome.CLIENT_LEFT)
            self._size.body = b""

    async def _prepare(self) -> Listing:
        shared, client, settings = self._shared, self.client, self._shared.settings.current
        self._context = shared.settings.access.context(client)
        self._tenant_label = self._context.tenant_label
        body = await client.read_body(settings.limits.max_body_bytes, self._uploading)
        if len(body) > INLINE_BYTES:
            self._hold(len(body))
        sizing = (self._format, body, client.header(b"content-type"), settings)
        size = await shared.sizing.size(*sizing)
        if size.model is None:
            model = await engine_search.first_model_serving(shared.engines, client.path)
            size = await shared.sizing.size(*sizing, model)
        self._size = size
        self._listing = listing = shared.engines.directory.models[size.model or ONLY]
        await listing.require_engine()
        if size.previous_response:
            await self._continue(size.previous_response, listing)
        interval = settings.router.keepalive_after or listing.keepalive_s
        if size.streamed and interval:
            self._keepalive = asyncio.create_task(self._keep_alive(interval))
        return listing

    async def _continue(self, response_id: str, listing: Listing) -> None:
        urls = [engine.url for engine in listing.ready]
        if stored := await engine_search.find_stored(self._shared.engines, urls, response_id):
            self._only_url = stored.url
            # Its blocks were named without the turns before them.
            self._size.prompt_tokens += stored.tokens
            self._size.blocks = ()

    async def _serve(self, listing: Listing) -> None:
        avoid: frozenset[str] = frozenset()
        while True:
            grant = await self._wait_for_grant(listing, avoid)
            try:
                reply = await self._attempt(grant)
                if reply is None:
                    return
            except EngineLost:
                reply = None
            if reply and reply.outcome is not Outcome.ENGINE_ERROR:
                break
            avoid |= {grant.engine_id}
            untried = not self._only_url and any(each.id not in avoid for each in listing.ready)
            spent = self._retries >= self._shared.settings.current.router.retries
            # An engine that has answered with an error would only give it again.
            if self._first_token_at is not None or spent or (reply and not untried):
                break
            self._retries += 1
            self._shared.tickets.retry(self._ticket)
            if not untried:
                await asyncio.sleep(RETRY_PAUSE_S * self._retries)
        if reply is None:
            message = "The engine was lost before it finished answering."
            raise RequestError(Outcome.ENGINE_LOST, message)
        await self._pass_on(reply)

    async def _wait_for_grant(self, listing: Listing, avoid: frozenset[str]) -> Grant:
        ticket, context = self._ticket, self._context
        max_wait, deadline_s = self._shared.settings.current.limits.max_wait, context.deadline_s
        if (age := time.monotonic() - ticket.arrived_at) < deadline_s:
            self._shared.tickets.ask(ticket, self._acquire(age, avoid))
            loop = asyncio.get_running_loop()
            self._waiter = loop.create_future()
            # A retry that is overdue still gets a moment, in case an engine has room.
            timer = loop.call_later(max(min(deadline_s, max_wait) - age, 0.1), self._wake)
            try:
                await self._waiter
            finally:
                timer.cancel()
        if ticket.grant:
            return ticket.grant
        if not listing.ready:
            raise no_engine()
        if deadline_s <= max_wait or time.monotonic() >= ticket.arrived_at + deadline_s:
            message = f"The deadline of {1000 * deadline_s:g} ms passed before an engine had room."
            raise RequestError(Outcome.DEADLINE_PASSED, message)
        message = f"No engine had room within {max_wait:g} s."
        raise RequestError(Outcome.WAITED_TOO_LONG, message, RETRY_AFTER_S)

    def _acquire(self, age: float, avoid: frozenset[str]) -> Acquire:
        size, context = self._size, self._context
        return Acquire(
            *(self._ticket.id, age, size.model or ONLY, context.tenant, context.priority),
            body_bytes=len(size.body),
            sizes=size.sizes,
            overlong=size.overlong,
            adapter=size.adapter,
            only_url=self._only_url,
            avoid=avoid,
        )

    def _wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    async def _attempt(self, grant: Grant) -> Reply | None:
        """None once a stream has been relayed to its end."""
        shared, size = self._shared, self._size
        progress = partial(shared.tickets.progressed.add, grant.url)
        sent = headers.for_engine(self.client, names_itself=size.names_itself)
        if (request_id := sent.get("x-request-id", "")) and request_id in shared.request_ids:
            request_id = sent["x-request-id"] = headers.told_apart(request_id)
        shared.request_ids.add(request_id)
        try:
            async with shared.engines.call(
                grant.url, "POST", self.client.path, size.body, sent
            ) as response:
                if is_stream(response):
                    self._events = EventStream(size.format, hide_usage=size.hide_usage)
                    return await relay_stream(response, self._events, self, progress)
                reply = await read_whole(response)
        finally:
            shared.request_ids.discard(request_id)
        if reply.outcome is Outcome.COMPLETED:
            progress()
            if size.background:
                self._background_id = engine_search.fields_of(reply.body).get("id")
        return reply

    async def stream_began(self, engine_headers: Headers) -> None:
        self._stop_keepalive()
        self._first_token_at = time.monotonic()
        self._shared.tickets.first_token(self._ticket)
        if not self.client.started:
            await self.client.start(200, engine_headers + self._describing())

    def stream_ended(self, outcome: Outcome, usage: Usage) -> None:
        self._end(outcome, usage)

    async def _pass_on(self, reply: Reply) -> None:
        self._end(reply.outcome, reply.usage)
        if not self.client.started:
            ours = self._describing()
            if reply.outcome is not Outcome.COMPLETED:
                ours.append(reason_header(reply.outcome))
            await self.client.reply(reply.status, reply.headers + ours, reply.body)
        elif reply.status == 200:
            await self.client.write(reply.body, more=False)
        else:
            # A keep-alive has already sent the status, so the error has to be an event.
            text = reply.body[:4096].decode(errors="replace")
            message = f"The engine answered {reply.status}: {text}"
            await self.client.refuse(RequestError(reply.outcome, message))

    async def _refuse(self, error: RequestError) -> None:
        if self._ended and self.client.started:
            if error.outcome is Outcome.ENGINE_LOST:
                # The stream's last event is out, and only the end of the body is missing.
                await self.client.write(b"", more=False)
            return
        self._end(error.outcome)
        await self.client.refuse(error, self._describing())

    def _end(self, outcome: Outcome, usage: Usage | None = None) -> None:
        if self._ended:
            return
        self._ended = True
        self._stop_keepalive()
        events, grant = self._events, self._ticket.grant
        if self._size.background and events and not events.outcome:
            self._background_id = events.response_id
        if grant and isinstance(self._background_id, str):
            following = asyncio.create_task(self._follow(grant.url, self._background_id))
            self._shared.in_background.add(following)
            following.add_done_callback(self._shared.in_background.discard)
        else:
            self._finish(outcome, usage)

    async def _follow(self, url: str, response_id: str) -> None:
        """The engine works on without its caller, so the lease is kept."""
        fields = await engine_search.until_ended(self._shared.engines, url, response_id)
        usage = fields["usage"] if isinstance(fields.get("usage"), dict) else {}
        self._finish(engine_search.outcome_of(fields), Usage().updated(usage))

    def _finish(self, outcome: Outcome, usage: Usage | None) -> None:
        ticket, first = self._ticket, self._first_token_at
        prompt_tokens = output_tokens = None
        if usage and outcome is Outcome.COMPLETED:
            prompt_tokens = usage.prompt_tokens
            output_tokens = usage.output_tokens if self._size.format.generates else 0
        end = Finish(
            *(ticket.id, outcome, self._size.model, self._tenant_label),
            seconds=time.monotonic() - ticket.arrived_at,
            first_token_after=None if first is None else first - ticket.arrived_at,
            retries=self._retries,
            prompt_tokens=prompt_tokens,
            output_tokens=output_tokens,
        )
        self._shared.tickets.finish(ticket, end)
        self._shared.sizing.learn(self._size, prompt_tokens)

    def _describing(self) -> Headers:
        """As much as is known by now."""
        ticket, listing = self._ticket, self._listing
        listing = listing or self._shared.engines.directory.models.get(ONLY)
        facts: dict[bytes, object] = {}
        if listing:
            facts[b"x-ewsjf-policy-version"] = listing.policy_version
        if ticket.queue_index is not None:
            facts[b"x-ewsjf-prompt-tokens"] = 1 if self._size.overlong else self._size.prompt_tokens
            facts[b"x-ewsjf-queue"] = ticket.queue_index
        if grant := ticket.grant:
            facts[b"x-ewsjf-policy-version"] = grant.policy_version
            facts[b"x-ewsjf-wait-ms"] = round(1000 * (ticket.granted_at - ticket.arrived_at))
            facts[b"x-ewsjf-engine"] = grant.engine_id
        return [(name, str(value).encode("ascii", "replace")) for name, value in facts.items()]

    def _uploading(self, size: int) -> None:
        if size > SMALL_BODY_BYTES:
            self._hold(size)

    def _hold(self, size: int) -> None:
        ticket, context = self._ticket, self._context
        self._shared.tickets.ask(ticket, Hold(ticket.id, context.tenant, context.priority, size))

    async def _keep_alive(self, interval: float) -> None:
        while True:
            await asyncio.sleep(interval)
            if not self.client.started:
                await self.client.start(200, _STREAM_HEADERS + self._describing())
            await self.client.write(b": waiting\n\n")

    def _stop_keepalive(self) -> None:
        if self._keepalive:
            self._keepalive.cancel()
