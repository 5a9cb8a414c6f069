"""Which external servers a model has: those in the settings, as changed by `/ewsjf/engines`."""

import asyncio
from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from typing import Literal

from pydantic import TypeAdapter, ValidationError

from ewsjf_ray.config import describe
from ewsjf_ray.config.engine import DNS_PREFIX, EngineUrl
from ewsjf_ray.protocol.engine import EngineInfo
from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.queue_manager.pool import health
from ewsjf_ray.queue_manager.pool.addresses import canonical, headers_for, servers_behind
from ewsjf_ray.queue_manager.pool.lifecycle import Lifecycle, survived
from ewsjf_ray.queue_manager.pool.member import Member, Source, State, Verdict
from ewsjf_ray.queue_manager.pool.stored import StoredFile
from ewsjf_ray.scheduling.validation import Strict
from ewsjf_ray.vllm_api.probe import without_passwords

Action = Literal["add", "drain", "remove"]

DRAINED = Verdict(State.DRAINING, "an admin has drained it")
REMOVED = Verdict(State.DRAINING, "it has been removed")


class StoredEngines(Strict):
    """What admins have changed. It is laid over `engine.urls`."""

    format_version: Literal[1] = 1
    added: tuple[EngineUrl, ...] = ()
    removed: tuple[EngineUrl, ...] = ()
    drained: tuple[EngineUrl, ...] = ()
    """May also hold single addresses of a `dns+` URL."""


class ExternalEngines:
    def __init__(self, state_dir: str, lifecycle: Lifecycle) -> None:
        self.file = StoredFile(state_dir, "engines.json", StoredEngines())
        self.unresolved: dict[str, str] = {}
        """The `dns+` URLs that have never had an address, each with the cause."""
        self._lifecycle = lifecycle
        self._members: dict[str, Member] = {}
        """By URL."""
        self._addresses: dict[str, list[str]] = {}
        """By `dns+` URL."""
        self._drained_addresses: set[str] = set()
        self._numbers = count()

    @property
    def urls(self) -> list[str]:
        stored = self.file.content
        given = map(canonical, (*self._lifecycle.settings.urls, *stored.added))
        return [url for url in dict.fromkeys(given) if url not in stored.removed]

    async def start(self) -> None:
        await self.file.load()
        await self._look_up()
        self._lifecycle.spawn(self._follow())

    def adopt(self, engines: Sequence[EngineInfo]) -> None:
        """Puts a server that a Router is using in service at once, unless we know better.

        One that is not listed here stays only until its requests have ended.
        """
        url = engines[0].server_url
        member = self._members.get(url) or self._add(url, engines[0].server_headers)
        if not member.lives and not member.verdict_of(Source.HEALTH):
            member.enter(replace(e, headers=e.headers | member.probe.headers) for e in engines)
            self.reconcile()

    async def change(self, action: Action, given: str) -> None:
        """Stores the change, and then makes it. `given` is a URL, or the id of an engine."""
        async with self.file.lock:
            url, stored = self._named(given, may_be_new=action == "add"), self.file.content
            is_address = url not in self.urls and url in self._listed()
            if action == "remove" and is_address:
                message = "That is one address of a dns+ URL. Drain it, or remove the dns+ URL."
                raise RequestError(Outcome.CONFLICT, message)
            added, removed, drained = (
                [each for each in urls if each != url]
                for urls in (stored.added, stored.removed, stored.drained)
            )
            is_in_settings = url in map(canonical, self._lifecycle.settings.urls)
            if action == "remove":
                removed += [url] * is_in_settings
            elif url in stored.added:
                added = list(stored.added)
            elif not is_in_settings and not is_address:
                added.append(url)
            drained += [url] * (action == "drain")
            await self.file.write(
                StoredEngines(added=tuple(added), removed=tuple(removed), drained=tuple(drained))
            )
        if action == "add":
            self._accept_what_it_serves(url)
        await self._look_up()

    def reconcile(self) -> None:
        """Brings the servers in line with the list."""
        listed, drained = self._listed(), self.file.content.drained
        for address, url in listed.items():
            if address not in self._members:
                self._add(address, headers_for(url))
        for address, member in list(self._members.items()):
            if address in listed:
                is_drained = address in drained or listed[address] in drained
                member.judge(Source.OPERATOR, DRAINED if is_drained else None)
            else:
                member.judge(Source.OPERATOR, REMOVED)
                if not member.in_service:
                    self._lifecycle.forget(self._members.pop(address))

    def _listed(self) -> dict[str, str]:
        """Each server that we should have, with the URL that lists it."""
        return {
            address: url
            for url in self.urls
            for address in (self._addresses.get(url, ()) if url.startswith(DNS_PREFIX) else [url])
        }

    def _add(self, url: str, headers: dict[str, str]) -> Member:
        name = f"external{next(self._numbers)}"
        member = self._members[url] = self._lifecycle.add(name, url, headers, group=None)
        return member

    def _named(self, given: str, *, may_be_new: bool) -> str:
        """Listings leave out passwords and mark ranks, and a URL copied from one must match."""
        given = canonical(given.partition("#rank=")[0])
        known = [*self.urls, *self._listed(), *self.file.content.removed * may_be_new]
        for url in known:
            member = self._members.get(url)
            ids = [member.name, *(engine.id for engine in member.engines)] if member else []
            if given in (url, without_passwords(url), *ids):
                return url
        if not may_be_new:
            message = f"There is no external engine {without_passwords(given)[:200]}."
            raise RequestError(Outcome.NOT_FOUND, message)
        try:
            return TypeAdapter(EngineUrl).validate_python(given)
        except ValidationError as error:
            raise RequestError(Outcome.INVALID_REQUEST, f"url: {describe(error)}.") from None

    def _accept_what_it_serves(self, url: str) -> None:
        """Adding a listed URL again says that its new model or weights are intended."""
        for address in self._addresses.get(url, [url]):
            member = self._members.get(address)
            if member and member.verdict.state is State.WRONG:
                member.identity = None
                member.wake.set()

    async def _follow(self) -> None:
        while True:
            await asyncio.sleep(health.POLL_S)
            with survived("Following the external engines"):
                await self._look_up()
                await self._forget_drains_of_lost_addresses()

    async def _look_up(self) -> None:
        """A name keeps its last addresses while it has no answer: health checks judge those."""
        self.reconcile()
        names = [url for url in self.urls if url.startswith(DNS_PREFIX)]
        answers = await asyncio.gather(*map(servers_behind, names), return_exceptions=True)
        addresses, self.unresolved = {}, {}
        for url, answer in zip(names, answers, strict=True):
            if not isinstance(answer, BaseException):
                addresses[url] = answer
            elif url in self._addresses:
                addresses[url] = self._addresses[url]
            else:
                self.unresolved[url] = f"its name has no address: {str(answer) or 'no answer'}"
        # A URL may have been added while we waited.
        listed = self.urls
        self._addresses = {u: a for u, a in (self._addresses | addresses).items() if u in listed}
        self.reconcile()

    async def _forget_drains_of_lost_addresses(self) -> None:
        """The next pod to get such an address must not start out drained."""
        async with self.file.lock:
            stored, listed = self.file.content, self._listed()
            lost = self._drained_addresses - listed.keys()
            self._drained_addresses = {
                url for url in stored.drained if url in listed and listed[url] != url
            }
            if lost & set(stored.drained):
                drained = tuple(url for url in stored.drained if url not in lost)
                await self.file.write(stored.model_copy(update={"drained": drained}))
