"""The life of one queued request: size, queue, admit, relay, and end exactly once."""

import asyncio
import logging
import time
import traceback
from collections.abc import Callable

from ewsjf_ray.models import ONLY
from ewsjf_ray.protocol.messages import Grant, Retry
from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.router import engine_search, intake, resuming
from ewsjf_ray.router.access import RequestContext
from ewsjf_ray.router.attempt import Attempt
from ewsjf_ray.router.http import sse
from ewsjf_ray.router.http.client import Client
from ewsjf_ray.router.http.errors import Headers, reason_header
from ewsjf_ray.router.http.keepalive import KeepAlive, keepalive_for
from ewsjf_ray.router.http.relay import Reply
from ewsjf_ray.router.http.usage import Usage
from ewsjf_ray.router.link.directory import Listing
from ewsjf_ray.router.queued import Queued
from ewsjf_ray.router.request_state import RequestState
from ewsjf_ray.router.resuming.reply import CannotResume, ReplySoFar
from ewsjf_ray.router.retrying import Failure, Retries
from ewsjf_ray.router.waiting import Wait
from ewsjf_ray.vllm_api.routes import Format

logger = logging.getLogger("ray.serve")

_NO_USAGE = Usage()


class RequestHandler:
    def __init__(
        self,
        shared: Queued,
        body_format: Format,
        client: Client,
        context: RequestContext | None = None,
        on_admitted: Callable[[], None] | None = None,
    ) -> None:
        """A call that comes with its `context` needs no key."""
        self.client = client
        self.outcome: Outcome | None = None
        self._shared = shared
        self._format = body_format
        self._given_context = context
        self._on_admitted = on_admitted
        ticket = shared.tickets.issue(time.monotonic(), on_reject=client.interrupt.throw)
        self._request = RequestState(client, ticket)
        self._trace = shared.tracing.begin(client, body_format)
        self._listing: Listing | None = None
        self._keepalive: KeepAlive | None = None
        self._so_far: ReplySoFar | None = None
        self._background_id: object = None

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
            self._request.size.body, self._request.events, self._so_far = b"", None, None

    async def _prepare(self) -> Listing:
        shared, request, settings = self._shared, self._request, self._shared.settings.current
        context = self._given_context or shared.settings.access.context(self.client)
        intake.take_caller(request, context, settings)
        self._trace.step("size")
        await intake.take_body(request, self._format, settings, shared)
        self._listing = listing = shared.engines.directory.models[request.size.model or ONLY]
        await listing.require_engine()
        await intake.find_earlier_turns(request, listing, shared.engines)
        if request.size.streamed:
            after_s = settings.router.keepalive_after or listing.keepalive_s
            self._keepalive = keepalive_for(self.client, self._format, after_s, self._headers)
        return listing

    async def _serve(self, listing: Listing) -> None:
        """Each round of the loop has one engine write the reply, or as much of it as it can."""
        request, since = self._request, self._request.ticket.arrived_at
        retries = Retries(self._shared.settings.current.router.retries)
        while True:
            if self._keepalive:
                self._keepalive.start()
            wait = Wait(request, listing, self._shared.settings.current.limits, since)
            self._trace.step("queue")
            grant = await wait.for_grant(self._shared.tickets, retries.avoid)
            result, streamed_tokens = await self._attempt(grant)
            if not isinstance(result, Failure):
                return await self._pass_on(result) if result else None

            pause: float | None
            if request.ticket.answered:
                if not await self._may_resume():
                    return await self._give_up(result)
                if ending := self._so_far and self._so_far.ending():
                    return await self._complete(ending)
                # The stream has a new wait and new retries for each engine that it loses.
                request.resumes += 1
                retries = Retries(self._shared.settings.current.router.retries, grant.engine_id)
                since, pause = time.monotonic(), 0.0
            else:
                others = [] if request.only_url else [engine.id for engine in listing.ready]
                if (pause := retries.pause_before_next(result, grant.engine_id, others)) is None:
                    return await self._give_up(result)
            self._give_lease_back(result, streamed_tokens)
            if pause:
                await asyncio.sleep(max(min(pause, wait.seconds_left), 0))
                if result.is_only_a_delay and wait.seconds_left <= 0:
                    raise wait.refusal()

    async def _attempt(self, grant: Grant) -> tuple[Reply | Failure | None, int]:
        """Also returns the tokens that a failed attempt had streamed."""
        shared, ticket = self._shared, self._request.ticket
        if self._on_admitted:
            self._on_admitted()
        trace_headers = self._trace.attempt(grant, is_resumed=self._so_far is not None)
        attempt = Attempt(self._request, grant, shared.engines, shared.request_ids, trace_headers)
        ticket.attempt = attempt
        try:
            result = await attempt.run(self, self._so_far)
        except CannotResume as cause:
            logger.warning("A stream that lost its engine is not resumed, as %s.", cause)
            raise _engine_lost() from None
        finally:
            ticket.attempt = None
        if not isinstance(result, Failure):
            return result, 0
        self._trace.setback(result.setback)
        return result, attempt.output_tokens if ticket.answered else 0

    async def _may_resume(self) -> bool:
        request = self._request
        if self.outcome or request.resumes >= self._shared.settings.current.router.resumes:
            return False
        assert request.events
        try:
            self._so_far = await resuming.catch_up(self._so_far, request.size, request.events)
        except CannotResume as cause:
            logger.warning("A stream that lost its engine is not resumed, as %s.", cause)
            return False
        request.events.forget_failure()
        request.produced_tokens = request.events.transcript.output_tokens()
        return True

    def _give_lease_back(self, failure: Failure, streamed_tokens: int) -> None:
        ticket = self._request.ticket
        self._request.retries += 1
        retry = Retry(ticket.id, failure.setback, failure.retry_after, streamed_tokens)
        self._shared.tickets.retry(ticket, retry)

    # From the relay

    async def stream_began(self, engine_headers: Headers) -> None:
        request = self._request
        if self._keepalive:
            self._keepalive.stop()
        if request.first_token_at is None:
            request.first_token_at = time.monotonic()
        self._shared.tickets.first_token(request.ticket)
        if not self.client.started:
            await self.client.start(200, engine_headers + self._headers())

    def stream_ended(self, outcome: Outcome) -> None:
        self._end(outcome)

    # The ways to end

    async def _complete(self, last_events: bytes) -> None:
        """The engine was lost after the reply's last token, so we write what follows that."""
        assert self._request.events
        data = self._request.events.feed(last_events) + self._request.events.finish()
        self._end(Outcome.COMPLETED)
        await self.client.write(data, more=False)

    async def _give_up(self, failure: Failure) -> None:
        if failure.reply is None:
            raise _engine_lost()
        await self._pass_on(failure.reply)

    async def _pass_on(self, reply: Reply) -> None:
        if reply.outcome is Outcome.COMPLETED and self._request.size.background:
            self._background_id = sse.object_in(reply.body).get("id")
        self._end(reply.outcome, reply.error_status or reply.status, reply.usage)
        if not self.client.started:
            ours = self._headers()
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
        if self.outcome and self.client.started:
            if error.outcome is Outcome.ENGINE_LOST:
                # The stream's last event is out, and only the end of the body is missing.
                await self.client.write(b"", more=False)
            return
        if self._so_far and error.outcome in (Outcome.NO_ENGINE, Outcome.WAITED_TOO_LONG):
            error = _engine_lost()
        self._end(error.outcome)
        await self.client.refuse(error, self._headers())

    def _end(self, outcome: Outcome, status: int | None = None, usage: Usage = _NO_USAGE) -> None:
        if self.outcome:
            return
        self.outcome = outcome
        if self._keepalive:
            self._keepalive.stop()
            self._keepalive = None  # It refers back to us.
        request, events = self._request, self._request.events
        if request.size.background and events and not events.outcome:
            self._background_id = events.response_id
        if request.ticket.grant and isinstance(self._background_id, str):
            request.events = None
            task = asyncio.create_task(self._follow(request.ticket.grant.url, self._background_id))
            self._shared.in_background.add(task)
            task.add_done_callback(self._shared.in_background.discard)
        else:
            self._finish(outcome, status or outcome.status, usage)

    async def _follow(self, url: str, response_id: str) -> None:
        """The engine works on without its caller, so the lease is kept until it is done."""
        fields = await engine_search.until_ended(self._shared.engines, url, response_id)
        usage = fields["usage"] if isinstance(fields.get("usage"), dict) else {}
        outcome = engine_search.outcome_of(fields)
        self._finish(outcome, outcome.status, Usage().updated(usage))

    def _finish(self, outcome: Outcome, status: int, usage: Usage) -> None:
        shared, request = self._shared, self._request
        end = request.finish(time.monotonic(), outcome, status, usage)
        shared.tickets.finish(request.ticket, end)
        served_names = self._listing.entries if self._listing else ()
        self._trace.end(end, model=end.adapter or end.model or next(iter(served_names), None))
        if outcome is Outcome.COMPLETED and not end.is_estimate:
            shared.sizing.learn(request.size, end.prompt_tokens)

    def _headers(self) -> Headers:
        shared = self._shared
        listing = self._listing or shared.engines.directory.models.get(ONLY)
        return self._request.reply_headers(
            policy_version=listing.policy_version if listing else None,
            spans=shared.tickets.spans_of(self._request.size.model or ONLY),
            access=shared.settings.current.access,
        )


def _engine_lost() -> RequestError:
    return RequestError(Outcome.ENGINE_LOST, "The engine was lost before it finished answering.")
