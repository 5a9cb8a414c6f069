"""One model's engines: finds them, watches them, and takes them in and out of rotation."""

import asyncio
import logging
import os
import re
import uuid
from collections import Counter
from collections.abc import Coroutine
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import aiohttp

from ewsjf_ray.config import EXTERNAL_KEY_ENV, EngineSettings
from ewsjf_ray.protocol.engine import EngineInfo
from ewsjf_ray.queue_manager.pool.adapters import Adapters, Answer
from ewsjf_ray.queue_manager.pool.discovery import discover
from ewsjf_ray.queue_manager.pool.health import POLL_S, Fault, HealthChecker
from ewsjf_ray.queue_manager.pool.heartbeat import HeartbeatSender
from ewsjf_ray.queue_manager.pool.rotation import Rotation
from ewsjf_ray.vllm_api.probe import NO_ANSWER, Probe, open_session

if TYPE_CHECKING:
    from ray.serve.handle import DeploymentHandle

REJOIN_S = 5.0

logger = logging.getLogger("ray.serve")


class EnginePool:
    def __init__(
        self,
        settings: EngineSettings,
        replicas: "DeploymentHandle | None",
        rotation: Rotation,
        adapters: Adapters,
    ) -> None:
        self.down: dict[str, dict[str, str]] = {}
        """The external engines that are out of rotation, each with its address and the cause."""
        self._settings = settings
        self._handle = replicas
        self._rotation = rotation
        self._adapters = adapters
        self._manager = uuid.uuid4().hex
        self._checkers: dict[str, HealthChecker] = {}
        """By URL."""
        self._heartbeats: dict[str, HeartbeatSender] = {}
        self._keepers: dict[str, asyncio.Task[None]] = {}
        self._lives: Counter[str] = Counter()
        self._seen_urls: set[str] = set()
        self._tasks: set[asyncio.Task[None]] = set()

    async def start(self) -> None:
        await self._adapters.load()
        self._session = open_session()
        self._externals = external_probes(self._settings, self._session)
        if self._handle is not None:
            self._spawn(self._discover(self._handle))
        for name, probe in self._externals.items():
            self._keepers[name] = self._spawn(self._keep_external(name, probe))

    async def stop(self) -> None:
        """Call it once every lease has ended or has a new manager: it lets draining engines go."""
        heartbeats = list(self._heartbeats.values())
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await asyncio.gather(*(heartbeat.release() for heartbeat in heartbeats))
        await self._session.close()

    def adopt(self, engine: EngineInfo, *, is_ours: bool) -> None:
        """Puts an engine that a Router is using in rotation at once, unless we know better.

        One that the settings no longer have stays only until its requests have ended.
        """
        if engine.control_url:
            if engine.name not in self._lives and engine.url not in self._checkers:
                self._adopt_replica(engine, is_ours=is_ours and self._handle is not None)
        elif engine.url not in self._seen_urls:
            names = (name for name, probe in self._externals.items() if probe.url == engine.url)
            self._adopt_external(engine, next(names, None) if is_ours else None)

    def report_success(self, url: str) -> None:
        if checker := self._checkers.get(url):
            checker.progressed = True

    def report_failure(self, url: str) -> None:
        """A broken connection or a 5xx."""
        if checker := self._checkers.get(url):
            checker.suspect()

    async def change_adapter(self, path: str, body: dict[str, Any]) -> Answer:
        return await asyncio.shield(self._adapters.change(path, body, self._checkers))

    # Engine replicas

    async def _discover(self, handle: "DeploymentHandle") -> None:
        while True:
            present, is_all = await discover(handle, len(self._heartbeats))
            for name, heartbeat in self._heartbeats.items():
                heartbeat.listed = name in present or (heartbeat.listed and not is_all)
            for name in present.keys() - self._heartbeats.keys():
                joining = self._join_replica(self._beat_for(present[name]))
                self._keepers[name] = self._spawn(joining)
            await asyncio.sleep(POLL_S)

    def _beat_for(self, engine: EngineInfo) -> HeartbeatSender:
        heartbeat = HeartbeatSender(engine, self._manager, self._session, self._rotation)
        self._heartbeats[engine.name] = heartbeat
        return heartbeat

    async def _join_replica(self, heartbeat: HeartbeatSender) -> None:
        engine = heartbeat.engine
        probe = Probe(self._session, engine.url, engine.headers)
        try:
            if await probe.health() != 200 or not await heartbeat.attach():
                raise ConnectionError
            engine = replace(engine, models=await probe.models())
            engine = await self._adapters.bring_up_to_date(engine, probe)
        except (*NO_ANSWER, ValueError):
            logger.warning("Engine %s is stopping, or unreachable: %s.", engine.id, engine.url)
            await asyncio.sleep(REJOIN_S)
            del self._heartbeats[engine.name], self._keepers[engine.name]
        else:
            del self._keepers[engine.name]
            await self._keep_replica(heartbeat, self._enter(engine, probe))

    def _adopt_replica(self, engine: EngineInfo, *, is_ours: bool) -> None:
        if joining := self._keepers.pop(engine.name, None):
            joining.cancel()
        checker = self._enter(engine, Probe(self._session, engine.url, engine.headers))
        if not is_ours:
            checker.eject()
        self._spawn(self._keep_replica(self._beat_for(engine), checker))

    async def _keep_replica(self, heartbeat: HeartbeatSender, checker: HealthChecker) -> None:
        try:
            watch = _first(checker.until_fault(), heartbeat.until_gone(checker.engine.id))
            cause = await self._leave_after(checker, watch)
            await heartbeat.release(fault=cause if isinstance(cause, Fault) else None)
        finally:
            del self._heartbeats[heartbeat.engine.name]

    # External engines

    def _adopt_external(self, engine: EngineInfo, name: str | None) -> None:
        if name is None:
            probe = Probe(self._session, engine.url, engine.headers)
            checker = self._enter(replace(engine, id="former"), probe)
            checker.eject()
            self._spawn(self._leave_after(checker, checker.until_fault()))
            return
        self._keepers[name].cancel()
        probe = self._externals[name]
        checker = self._enter(replace(engine, id=name, headers=probe.headers), probe)
        self._keepers[name] = self._spawn(self._keep_external(name, probe, checker))

    async def _keep_external(
        self, name: str, probe: Probe, checker: HealthChecker | None = None
    ) -> None:
        while True:
            checker = checker or self._enter(await self._until_usable(name, probe), probe)
            await self._leave_after(checker, checker.until_fault())
            checker = None
            await asyncio.sleep(POLL_S)

    async def _until_usable(self, name: str, probe: Probe) -> EngineInfo:
        """An engine that comes back must first pass the canary, as its `/health` may lie."""
        said = None
        while True:
            try:
                (await probe.get("/health")).raise_for_status()
                engine = await probe.describe(name, self._settings)
                async with asyncio.timeout(self._settings.hang_timeout):
                    is_sound = not self._lives[name] or await probe.canary(engine.models[0]["id"])
                if is_sound:
                    return await self._adapters.bring_up_to_date(engine, probe)
                cause = str(Fault.FAILING)
            except (*NO_ANSWER, ValueError) as error:
                cause = str(error) or "no answer"
            # A URL may hold a password, and an error may quote the URL.
            url, cause = (re.sub(r"//[^/@\s]*@", "//", text) for text in (probe.url, cause))
            self.down[name] = {"id": name, "url": url, "cause": cause}
            if cause != said:
                logger.warning("Engine %s is not usable yet: %s", name, said := cause)
            await asyncio.sleep(POLL_S)

    # Both

    def _enter(self, engine: EngineInfo, probe: Probe) -> HealthChecker:
        name = engine.name
        self._lives[name] += 1
        life = self._lives[name]
        engine = replace(engine, id=name if life == 1 else f"{name}.{life}")
        checker = HealthChecker(engine, probe, self._rotation, self._settings.hang_timeout)
        self._checkers[engine.url] = checker
        self._seen_urls.add(engine.url)
        self.down.pop(name, None)
        capacity = engine.capacity
        logger.info(
            "Engine %s joins the rotation: %d KV tokens, %d sequences, %d tokens a step.",
            *(engine.id, capacity.kv_tokens, capacity.max_num_seqs),
            capacity.max_num_batched_tokens,
        )
        self._rotation.add(engine)
        return checker

    async def _leave_after(
        self, checker: HealthChecker, watch: Coroutine[Any, Any, str | None]
    ) -> str | None:
        engine = checker.engine
        try:
            cause = await watch
        finally:
            # A new replica may have taken its port already.
            if self._checkers.get(engine.url) is checker:
                del self._checkers[engine.url]
            self._rotation.remove(engine.id)
        level = logging.WARNING if isinstance(cause, Fault) else logging.INFO
        logger.log(level, "Engine %s leaves: %s.", engine.id, cause or "it is sound and idle")
        return cause

    def _spawn(self, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._reap)
        return task

    def _reap(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and task.exception():
            logger.error("A task that keeps an engine failed.", exc_info=task.exception())


def external_probes(settings: EngineSettings, session: aiohttp.ClientSession) -> dict[str, Probe]:
    key = os.environ.get(EXTERNAL_KEY_ENV, "").strip()
    headers = {"Authorization": f"Bearer {key}"} if key else {}
    # People also give the URL that they give to the OpenAI client.
    urls = dict.fromkeys(url.rstrip("/").removesuffix("/v1") for url in settings.urls)
    return {f"external{number}": Probe(session, url, headers) for number, url in enumerate(urls)}


async def _first(*works: Coroutine[Any, Any, str | None]) -> str | None:
    tasks = [asyncio.create_task(work) for work in works]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        return done.pop().result()
    finally:
        for task in tasks:
            task.cancel()
