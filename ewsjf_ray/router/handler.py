"""The life of one scheduled request: size, queue, admit, relay, and end exactly once."""

import asyncio
import logging
import time
import traceback
from functools import partial

from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.queue_manager.limits import RETRY_AFTER_S
from ewsjf_ray.queue_manager.stats.recent import length_class
from ewsjf_ray.queue_manager.stats.record import Record
from ewsjf_ray.router.access import RequestContext
from ewsjf_ray.router.engine_client import EngineLost, no_engine
from ewsjf_ray.router.http import headers
from ewsjf_ray.router.http.client import Client
from ewsjf_ray.router.http.errors import Headers, reason_header
from ewsjf_ray.router.http.events import EventStream, Usage
from ewsjf_ray.router.http.relay import Reply, is_stream, read_whole, relay_stream
from ewsjf_ray.router.service import Service
from ewsjf_ray.scheduling.leases import Lease
from ewsjf_ray.scheduling.request import Request
from ewsjf_ray.sizing.sizer import Size
from ewsjf_ray.vllm_api.routes import Format

logger = logging.getLogger("ray.serve")

SMALL_BODY_BYTES = 64 * 1024
RETRY_PAUSE_S = 0.5
_STREAM_HEADERS = [(b"content-type", b"text/event-stream; charset=utf-8")]


class RequestHandler:
    _context: RequestContext
    _request: Request

    def __init__(self, service: Service, route: Format, client: Client) -> None:
        self.client = client
        self._service = service
        self._route = route
        self._record = Record(time.monotonic())
        self._size = Size(b"", 0)
        self._ended = False
        self._keepalive: asyncio.Task[None] | None = None

    async def run(self) -> None:
        try:
            async with self._service.attending(self.client):
                await self._prepare()
                await self._serve()
        except RequestError as error:
            await self._refuse(error)
        except Exception:
            logger.exception("A request to %s failed inside the Router.", self._route)
            await self._refuse(
                RequestError(Outcome.INTERNAL_ERROR, "The Router failed. See its log.")
            )
        except asyncio.CancelledError as hang_up:
            # Serve keeps this in a cycle, where the body would stay until a full collection.
            traceback.clear_frames(hang_up.__traceback__)
            raise
        finally:
            self._end(Outcome.CLIENT_LEFT)
            self._size.body = b""

    async def _prepare(self) -> None:
        service, record = self._service, self._record
        record.policy_version = service.controller.policy_version
        self._context = context = service.access.context(self.client)
        record.tenant_label = context.tenant_label
        body = await self.client.read_body(service.settings.limits.max_body_bytes, self._uploading)
        self._take_slot("unsized" if len(body) <= SMALL_BODY_BYTES else "long", len(body))
        self._size = size = await service.sizing.size(self._route, body)
        await service.engine_client.require_engine()
        self._take_slot(length_class(size.prompt_tokens), len(body))
        self._request = record.request = Request(
            record.arrived_at,
            # The engine's 400 costs it nothing, so the caller need not queue long to hear it.
            prompt_tokens=1 if size.overlong else size.prompt_tokens,
            max_output_tokens=size.max_output_tokens,
            sequences=size.sequences,
            prompts=size.prompts,
            streamed=size.streamed,
            blocks=size.blocks,
            block_tokens=size.block_tokens,
            tenant=context.tenant,
            priority=context.priority,
        )
        if size.streamed and (interval := service.settings.router.keepalive_after):
            self._keepalive = asyncio.create_task(self._keep_alive(interval))

    async def _serve(self) -> None:
        service, record, request = self._service, self._record, self._request
        while True:
            lease = await self._wait_for_lease()
            try:
                reply = await self._attempt(lease)
                if reply is None:
                    return
            except EngineLost:
                reply = None
            if reply and reply.outcome is not Outcome.ENGINE_ERROR:
                break
            service.pool.report_failure(lease.engine_id)
            request.avoid |= {lease.engine_id}
            untried = service.engine_client.ready.keys() - request.avoid
            spent = record.retries >= service.settings.router.retries
            # An engine that has answered with an error would only give it again.
            if record.first_token_at is not None or spent or (reply and not untried):
                break
            record.retries += 1
            service.dispatcher.leave(request)
            if not untried:
                await asyncio.sleep(RETRY_PAUSE_S * record.retries)
        if reply is None:
            raise RequestError(
                Outcome.ENGINE_LOST, "The engine was lost before it finished answering."
            )
        await self._pass_on(reply)

    async def _wait_for_lease(self) -> Lease:
        service, record, request = self._service, self._record, self._request
        max_wait, deadline_s = service.settings.limits.max_wait, self._context.deadline_s
        deadline = record.arrived_at + deadline_s
        lease = None
        if time.monotonic() < deadline:
            service.dispatcher.enter(request)
            if not self._size.overlong:
                service.controller.monitor.arrived(request)
            lease = await service.dispatcher.lease(
                request, min(deadline, record.arrived_at + max_wait)
            )
        if lease:
            service.room.leave(self)
            record.lease, record.policy_version = lease, service.controller.policy_version
            service.controller.monitor.admitted(lease)
            return lease
        if not service.engine_client.ready:
            raise no_engine()
        if deadline_s <= max_wait or time.monotonic() >= deadline:
            message = f"The deadline of {1000 * deadline_s:g} ms passed before an engine had room."
            raise RequestError(Outcome.DEADLINE_PASSED, message)
        message = f"No engine had room within {max_wait:g} s."
        raise RequestError(Outcome.WAITED_TOO_LONG, message, RETRY_AFTER_S)

    async def _attempt(self, lease: Lease) -> Reply | None:
        """None once a stream has been relayed to its end."""
        service, size = self._service, self._size
        progress = partial(service.pool.report_success, lease.engine_id)
        sent = headers.for_engine(self.client)
        async with service.engine_client.post(
            lease.engine_id, self._route, size.body, sent
        ) as response:
            if is_stream(response):
                events = EventStream(self._route, hide_usage=size.hide_usage)
                return await relay_stream(response, events, self, progress)
            reply = await read_whole(response)
        if reply.outcome is Outcome.COMPLETED:
            progress()
        return reply

    async def stream_began(self, engine_headers: Headers) -> None:
        service, record = self._service, self._record
        assert record.lease
        self._stop_keepalive()
        record.first_token_at = time.monotonic()
        service.controller.monitor.first_token(self._request, record.first_token_at)
        service.dispatcher.first_token(record.lease)
        if not self.client.started:
            await self.client.start(200, engine_headers + headers.describing(record))

    def stream_ended(self, outcome: Outcome, usage: Usage) -> None:
        if outcome is Outcome.ENGINE_ERROR and self._record.lease:
            self._service.pool.report_failure(self._record.lease.engine_id)
        self._end(outcome, usage)

    async def _pass_on(self, reply: Reply) -> None:
        self._end(reply.outcome, reply.usage)
        if not self.client.started:
            ours = headers.describing(self._record)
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
        await self.client.refuse(error, headers.describing(self._record))

    def _end(self, outcome: Outcome, usage: Usage | None = None) -> None:
        if self._ended:
            return
        self._ended = True
        self._stop_keepalive()
        service, record = self._service, self._record
        record.outcome, record.ended_at = outcome, time.monotonic()
        if usage and outcome is Outcome.COMPLETED:
            record.prompt_tokens, record.output_tokens = usage
            if self._route is Format.EMBEDDINGS:
                record.output_tokens = 0
        service.room.leave(self)
        if request := record.request:
            service.dispatcher.leave(request, record.output_tokens)
        # The reply's last bytes need not wait for the bookkeeping.
        asyncio.get_running_loop().call_soon(self._report)

    def _report(self) -> None:
        service, record = self._service, self._record
        if request := record.request:
            service.controller.monitor.ended(request, record.ended_at, record.output_tokens)
            service.sizing.learn(self._size, record.prompt_tokens)
        service.report(record)

    def _uploading(self, size: int) -> None:
        if size > SMALL_BODY_BYTES:
            self._take_slot("long", size)

    def _take_slot(self, length_class: str, size: int) -> None:
        kind = (self._context.tenant, self._context.priority, length_class)
        self._service.room.take(self, kind, size, self._service.settings.limits)

    async def _keep_alive(self, interval: float) -> None:
        while True:
            await asyncio.sleep(interval)
            if not self.client.started:
                await self.client.start(200, _STREAM_HEADERS + headers.describing(self._record))
            await self.client.write(b": waiting\n\n")

    def _stop_keepalive(self) -> None:
        if self._keepalive:
            self._keepalive.cancel()
