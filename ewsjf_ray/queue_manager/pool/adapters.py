"""The LoRA adapters that an admin has loaded: one version of each, on every engine."""

import asyncio
import json
import logging
import time
from collections.abc import Callable, Collection, Coroutine, Mapping
from contextlib import suppress
from typing import Any, Literal, NamedTuple
from weakref import WeakValueDictionary

from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.queue_manager.pool.member import Member, ModelList
from ewsjf_ray.queue_manager.pool.roster import Roster
from ewsjf_ray.queue_manager.pool.stored import StoredFile
from ewsjf_ray.scheduling.validation import Strict
from ewsjf_ray.vllm_api.probe import NO_ANSWER

LOAD, UNLOAD = "/v1/load_lora_adapter", "/v1/unload_lora_adapter"
PATIENCE_S = 600
"""An engine may have to download the adapter."""
DELIVERY_S = 2.0
"""From a grant until the engine surely has the call, which it then finishes whatever happens."""

logger = logging.getLogger("ray.serve")

Body = dict[str, Any]


class StoredAdapters(Strict):
    format_version: Literal[1] = 1
    adapters: dict[str, Body | None]
    """The body that loaded each. Null once it is unloaded, for an engine that was away."""


class Answer(NamedTuple):
    status: int
    content_type: str
    body: bytes


class Adapters:
    def __init__(
        self, state_dir: str, roster: Roster, spawn: Callable[[Coroutine[Any, Any, None]], object]
    ) -> None:
        self.file = StoredFile(state_dir, "adapters.json", StoredAdapters(adapters={}))
        self.unloading: set[str] = set()
        """Unloaded, but kept on the engines for calls that were waiting."""
        self._roster = roster
        self._spawn = spawn
        self._locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    @property
    def away(self) -> frozenset[str]:
        """Those that exist, and that no serving engine has."""
        members, wanted = self._roster.members, self.file.content.adapters
        known = {name for member in members for name in member.adapters} | wanted.keys()
        present = {name for member in members if member.is_serving for name in member.adapters}
        return frozenset(name for name in known - present if wanted.get(name, True))

    async def bring_up_to_date(self, member: Member, models: ModelList) -> ModelList:
        """Returns the server's models, once no change is outstanding.

        One that cannot load an adapter joins all the same, and gets no calls for it.
        """
        tried: dict[str, Body | None] = {}
        while behind := {
            name: body
            for name, body in self.file.content.adapters.items()
            if (name, body) not in tried.items() and _is_behind(member, models, name, body)
        }:
            for name, body in behind.items():
                await _set_version(member, name, body, has_one=bool(_entry(models, name)))
            tried |= behind
            models = await member.probe.models()
        return models

    async def change(self, path: str, body: Body) -> Answer:
        """Loads or unloads one everywhere. Returns an engine's answer: a refusal, if any gives one.

        Changes of different adapters do not wait for each other.
        """
        try:
            json.dumps(body, ensure_ascii=False, allow_nan=False).encode()
        except ValueError:
            message = "The body holds a lone surrogate or a NaN, which cannot be stored."
            raise RequestError(Outcome.INVALID_REQUEST, message) from None
        name = body["lora_name"]
        async with self._lock(name):
            if not (members := self._in_service()):
                raise RequestError(Outcome.NO_ENGINE, "No engine is ready.")
            try:
                change = self._load if path == LOAD else self._unload
                return await change(name, body, members)
            finally:
                await self._read_models()

    async def _load(self, name: str, body: Body, members: list[Member]) -> Answer:
        holders = [member for member in members if name in member.adapters]
        asked = members if body.get("load_inplace") else [m for m in members if m not in holders]
        previous = self.file.content.adapters.get(name) or _body_as_listed(name, holders)
        # With nothing to do, an engine says so in its own words.
        asked = asked or members[:1]
        answers = await _ask_all(asked, LOAD, body)
        changed = [m for m, answer in zip(asked, answers, strict=True) if answer.status == 200]
        refusal = next((answer for answer in answers if answer.status != 200), None)
        # Where new files have replaced the old at one path, there is nothing to go back to.
        is_final = any(member in holders for member in changed) and (
            not previous or previous.get("lora_path") == body.get("lora_path")
        )

        async def undo() -> None:
            for member in changed:
                had_one = member in holders
                await _set_version(member, name, previous if had_one else None, has_one=True)

        if refusal and not is_final:
            await undo()
            return refusal
        try:
            await self._store(name, body)
        except RequestError:
            await undo()
            raise
        await self._catch_up(name, body, [m for m in self._roster.members if m not in changed])
        return refusal or answers[0]

    async def _unload(self, name: str, body: Body, members: list[Member]) -> Answer:
        holders = [member for member in members if name in member.adapters]
        if not holders and name not in self.away:
            return await _ask(members[0], UNLOAD, body)
        previous = self.file.content.adapters.get(name)
        await self._store(name, None)
        if holders and not self._is_awaited(name):
            answers = await _ask_all(holders, UNLOAD, body)
            if not previous and all(answer.status != 200 for answer in answers):
                await self._forget(name)
            return next((answer for answer in answers if answer.status != 200), answers[0])
        if holders:
            self.unloading.add(name)
            self._spawn(self._unload_once_unused(name))
        said = f"Success: LoRA adapter '{name}' removed successfully."
        return Answer(200, "text/plain", said.encode())

    async def _unload_once_unused(self, name: str) -> None:
        async with self._lock(name):
            try:
                while self._is_awaited(name):
                    await asyncio.sleep(0.1)
                if self.file.content.adapters.get(name) is None:
                    await self._catch_up(name, None, self._in_service())
            finally:
                self.unloading.discard(name)
                await self._read_models()

    def _is_awaited(self, name: str) -> bool:
        """Whether a call for it has yet to reach an engine."""
        recently = time.monotonic() - DELIVERY_S
        return bool(self._roster.scheduler.waiting_for_adapter(name)) or any(
            lease.request.adapter == name and not lease.answered and lease.admitted_at > recently
            for member in self._roster.members
            for lease in member.leases
        )

    async def _catch_up(self, name: str, body: Body | None, members: Collection[Member]) -> None:
        """Those that are out of service catch up when they return."""
        for member in members:
            member.stale_adapters.add(name)
        await asyncio.gather(
            *(
                _set_version(member, name, body, has_one=name in member.adapters)
                for member in members
                if member.in_service
            )
        )

    async def _store(self, name: str, body: Body | None) -> None:
        async with self.file.lock:
            adapters = self.file.content.adapters | {name: body}
            await self.file.write(StoredAdapters(adapters=adapters))

    async def _forget(self, name: str) -> None:
        """For one that the engines have by other means, and do not let go."""
        async with self.file.lock:
            kept = {key: body for key, body in self.file.content.adapters.items() if key != name}
            await self.file.write(StoredAdapters(adapters=kept))

    async def _read_models(self) -> None:
        async def read(member: Member) -> None:
            with suppress(*NO_ANSWER, ValueError):
                member.take_models(await member.probe.models())

        await asyncio.gather(*map(read, self._in_service()))
        self._roster.changed()

    def _in_service(self) -> list[Member]:
        return [member for member in self._roster.members if member.in_service]

    def _lock(self, name: str) -> asyncio.Lock:
        return self._locks.setdefault(name, asyncio.Lock())


def _entry(models: ModelList, name: str) -> dict[str, Any] | None:
    return next((each for each in models if each["id"] == name and each.get("parent")), None)


def _body_as_listed(name: str, holders: list[Member]) -> Body | None:
    """For an adapter that was not loaded through us. vLLM lists its path as `root`."""
    path = holders and (_entry(holders[0].models, name) or {}).get("root")
    return {"lora_name": name, "lora_path": path} if path else None


def _is_behind(member: Member, models: ModelList, name: str, body: Body | None) -> bool:
    entry = _entry(models, name)
    if not (entry and body):
        return bool(entry) != bool(body)
    has_other_path = entry.get("root") not in (None, body.get("lora_path"))
    # A server that this manager has never seen may have missed a change under an earlier one.
    may_be_stale = not member.lives and bool(body.get("load_inplace"))
    return name in member.stale_adapters or has_other_path or may_be_stale


async def _set_version(member: Member, name: str, body: Body | None, *, has_one: bool) -> None:
    """Leaves the server with this version of the adapter, or else with none."""
    member.stale_adapters.discard(name)
    if has_one:
        if body and (await _ask(member, LOAD, body | {"load_inplace": True})).status == 200:
            return
        if (await _ask(member, UNLOAD, {"lora_name": name})).status not in (200, 404):
            member.stale_adapters.add(name)
            logger.warning("Engine %s does not unload the adapter %r.", member.name, name)
    if body and (status := (await _ask(member, LOAD, body)).status) != 200:
        logger.warning("Engine %s answers %d to a load of %r.", member.name, status, name)


async def _ask_all(members: Collection[Member], path: str, body: Body) -> list[Answer]:
    return await asyncio.gather(*(_ask(member, path, body) for member in members))


async def _ask(member: Member, path: str, body: Mapping[str, Any]) -> Answer:
    try:
        async with asyncio.timeout(PATIENCE_S):
            response = await member.probe.post(path, body)
        kind = response.headers.get("Content-Type", "text/plain")
        return Answer(response.status, kind, await response.read())
    except NO_ANSWER:
        error = {"message": "An engine did not answer.", "type": "api_error", "code": "engine_lost"}
        return Answer(502, "application/json", json.dumps({"error": error}).encode())
