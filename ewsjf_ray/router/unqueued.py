"""Calls that take no step of a model. They go to an engine at once, and need no lease."""

import asyncio
import random
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from urllib.parse import quote_from_bytes

from ewsjf_ray.protocol.messages import Acquire, Finish, Hold
from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.router import engine_search
from ewsjf_ray.router.engine_client import EngineClient
from ewsjf_ray.router.http import headers
from ewsjf_ray.router.http.client import Client
from ewsjf_ray.router.http.relay import is_stream, read_whole
from ewsjf_ray.router.http.upstream import EngineLost
from ewsjf_ray.router.link.directory import no_engine
from ewsjf_ray.router.link.tickets import Ticket, Tickets
from ewsjf_ray.router.settings import LiveSettings
from ewsjf_ray.scheduling.sizes import Sizes
from ewsjf_ray.sizing.pool import SizingPool


@dataclass(frozen=True, slots=True)
class Unqueued:
    settings: LiveSettings
    sizing: SizingPool
    tickets: Tickets
    engines: EngineClient

    async def to_any_engine(self, client: Client) -> None:
        with self._ticket(client) as ticket:
            body = await self._read(client, ticket)
            model, adapter = await self._model_and_adapter(client, body)
            listing = self.engines.directory.models[model]
            await listing.require_engine()
            if not listing.ready:
                await self._wait_for_an_engine(client, model)
            urls = [engine.url for engine in listing.having(adapter)]
            await self._relay(client, random.sample(urls, len(urls)), client.path, body)

    async def to_holder(self, client: Client, response_id: str) -> None:
        directory = self.engines.directory
        with self._ticket(client) as ticket:
            body = await self._read(client, ticket)
            stored = await engine_search.find_stored(self.engines, directory.engines, response_id)
            if stored:
                urls = [stored.url]
            else:
                # An engine that has the route says so in its own words.
                model = await engine_search.first_model_serving(self.engines, "/v1/responses")
                urls = [engine.url for engine in directory.models[model].ready]
            path = engine_search.stored_path(response_id)
            await self._relay(client, urls, path + "/cancel" * (client.method == "POST"), body)

    async def load(self, client: Client) -> None:
        # The ranks of one server give the same figure.
        urls = {each.server_url: url for url, each in self.engines.directory.engines.items()}
        asked = (engine_search.get(self.engines, url, "/load") for url in urls.values())
        loads = (fields.get("server_load") for _, fields in await asyncio.gather(*asked))
        await client.reply_json({"server_load": sum(n for n in loads if type(n) is int)})

    @contextmanager
    def _ticket(self, client: Client) -> Iterator[Ticket]:
        ticket = self.tickets.issue(time.monotonic(), lambda: None, client.interrupt.throw)
        try:
            yield ticket
        finally:
            self.tickets.finish(ticket, Finish(ticket.id))

    async def _read(self, client: Client, ticket: Ticket) -> bytes:
        """Its body counts towards the limits for as long as we hold it."""
        context = self.settings.access.context(client)

        def hold(size: int) -> None:
            self.tickets.ask(ticket, Hold(ticket.id, context.tenant, context.priority, size))

        body = await client.read_body(self.settings.current.limits.max_body_bytes, hold)
        if body:
            hold(len(body))
        return body

    async def _model_and_adapter(self, client: Client, body: bytes) -> tuple[str, str | None]:
        directory = self.engines.directory
        asked: object = client.parameter("model")
        if body and directory.names_matter:
            asked = await self.sizing.model_named_in(body, self.settings.current) or asked
        model, adapter = directory.resolve(asked)
        if model is None:
            with_engine = (name for name, listing in directory.models.items() if listing.ready)
            model = next(with_engine, next(iter(directory.models)))
            if client.method == "POST":
                model = await engine_search.first_model_serving(self.engines, client.path)
        return model, adapter

    async def _wait_for_an_engine(self, client: Client, model: str) -> None:
        """Holds a place in the model's queue meanwhile, which is what starts one from zero."""
        context, listing = (
            self.settings.access.context(client),
            self.engines.directory.models[model],
        )
        with self._ticket(client) as ticket, suppress(TimeoutError):
            place = Acquire(
                id=ticket.id,
                age=0.0,
                model=model,
                tenant=context.tenant,
                priority=context.priority,
                body_bytes=0,
                sizes=Sizes(1),
            )
            self.tickets.ask(ticket, place)
            async with asyncio.timeout(self.settings.current.limits.max_wait):
                await listing.has_engine.wait()

    async def _relay(self, client: Client, urls: Sequence[str], path: str, body: bytes) -> None:
        if not urls:
            raise no_engine()
        target = f"{path}?{quote_from_bytes(client.query, '=&%+')}" if client.query else path
        call = (client.method, target, body, headers.for_engine(client))
        for url in urls:
            try:
                async with self.engines.call(url, *call) as response:
                    if is_stream(response):
                        await client.start(200, headers.from_engine(response))
                        while chunk := await response.read_any():
                            await client.write(chunk)
                        return await client.write(b"", more=False)
                    reply = await read_whole(response)
            except EngineLost:
                self.tickets.failed.add(url)
                if client.started:
                    break
            else:
                return await client.reply(reply.status, reply.headers, reply.body)
        raise RequestError(Outcome.ENGINE_LOST, "No engine answered.")
