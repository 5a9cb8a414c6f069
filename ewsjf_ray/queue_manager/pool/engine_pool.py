"""The Router's engines: finds them, watches them, and takes them in and out of rotation."""

import asyncio
import logging
import os
import re
import uuid
from collections import Counter
from collections.abc import Coroutine, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import aiohttp

from ewsjf_ray.config import EXTERNAL_KEY_ENV, EngineSettings
from ewsjf_ray.protocol.engine import EngineInfo, Listener
from ewsjf_ray.protocol.heartbeat import Replica
from ewsjf_ray.queue_manager.pool.health import POLL_S, Fault, HealthChecker
from ewsjf_ray.queue_manager.pool.heartbeat import HeartbeatSender
from ewsjf_ray.vllm_api.probe import NO_ANSWER, Probe, open_session

if TYPE_CHECKING:
    from ray.serve.handle import DeploymentHandle

DISCOVERY_TIMEOUT_S = 10.0
REJOIN_S = 5.0

logger = logging.getLogger("ray.serve")


class EnginePool:
    def __init__(
        self, settings: EngineSettings, engines: "DeploymentHandle | None", listener: Listener
    ) -> None:
        self.down: dict[str, dict[str, str]] = {}
        """The external engines that are out of rotation, each with its address and the cause."""
        self._settings = settings
        self._handle = engines
        self._listener = listener
        self._router = uuid.uuid4().hex
        self._checkers: dict[str, HealthChecker] = {}
        self._heartbeats: dict[str, HeartbeatSender] = {}
        self._lives: Counter[str] = Counter()
        self._tasks: set[asyncio.Task[None]] = set()

    async def start(self) -> None:
        self._session = open_session()
        if self._handle is not None:
            self._spawn(self._discover(self._handle))
        for name, probe in external_probes(self._settings, self._session).items():
            self._spawn(self._keep_external(name, probe))

    async def stop(self) -> None:
        """Call it once the Router's own requests have ended: it lets draining engines go."""
        heartbeats = list(self._heartbeats.values())
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await asyncio.gather(*(heartbeat.release() for heartbeat in heartbeats))
        await self._session.close()

    def report_success(self, engine_id: str) -> None:
        """A sign of life, cheap enough for every chunk."""
        if checker := self._checkers.get(engine_id):
            checker.progressed = True

    def report_failure(self, engine_id: str) -> None:
        """A broken connection or a 5xx."""
        if checker := self._checkers.get(engine_id):
            checker.suspect()

    # Engine replicas

    async def _discover(self, handle: "DeploymentHandle") -> None:
        from ray.serve.exceptions import DeploymentUnavailableError

        while True:
            try:
                # Not Serve's own timeout: on Python 3.11 its `wait_for` can swallow a cancellation.
                async with asyncio.timeout(DISCOVERY_TIMEOUT_S):
                    discovery = handle.broadcast("describe")
                    answers = await discovery.results_async(return_exceptions=True)
            except DeploymentUnavailableError:
                answers = []
            except Exception as error:
                logger.debug("The discovery of the engines gave no result: %r", error)
                await asyncio.sleep(POLL_S)
                continue
            present = {answer.engine.id: answer for answer in answers if type(answer) is Replica}
            for name, heartbeat in self._heartbeats.items():
                heartbeat.listed = name in present
            for name in present.keys() - self._heartbeats.keys():
                heartbeat = HeartbeatSender(
                    present[name], self._router, self._session, self._listener
                )
                self._heartbeats[name] = heartbeat
                self._spawn(self._keep_replica(heartbeat))
            await asyncio.sleep(POLL_S)

    async def _keep_replica(self, heartbeat: HeartbeatSender) -> None:
        engine = heartbeat.replica.engine
        probe = Probe(self._session, engine.url, engine.headers)
        try:
            if await probe.health() != 200 or not await heartbeat.attach():
                logger.warning("Engine %s is stopping, or unreachable: %s.", engine.id, engine.url)
                await asyncio.sleep(REJOIN_S)
                return
            with self._in_rotation(engine, probe) as checker:
                cause = await _first(checker.until_fault(), heartbeat.until_gone(checker.engine.id))
                _log_departure(checker.engine.id, cause)
            if isinstance(cause, Fault):
                await heartbeat.release(fault=cause)
        finally:
            del self._heartbeats[engine.id]

    # External engines

    async def _keep_external(self, name: str, probe: Probe) -> None:
        while True:
            engine = await self._until_usable(name, probe)
            self.down.pop(name, None)
            with self._in_rotation(engine, probe) as checker:
                _log_departure(checker.engine.id, await checker.until_fault())
            await asyncio.sleep(POLL_S)

    async def _until_usable(self, name: str, probe: Probe) -> EngineInfo:
        """An engine that comes back must first pass the canary, as its `/health` may lie."""
        said = None
        while True:
            try:
                (await probe.get("/health")).raise_for_status()
                engine = await probe.describe(name, self._settings)
                async with asyncio.timeout(self._settings.hang_timeout):
                    if not self._lives[name] or await probe.canary(engine.models[0]["id"]):
                        return engine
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

    @contextmanager
    def _in_rotation(self, engine: EngineInfo, probe: Probe) -> Iterator[HealthChecker]:
        self._lives[engine.id] += 1
        if (life := self._lives[engine.id]) > 1:
            engine = replace(engine, id=f"{engine.id}.{life}")
        checker = HealthChecker(engine, probe, self._listener, self._settings.hang_timeout)
        self._checkers[engine.id] = checker
        capacity = engine.capacity
        logger.info(
            "Engine %s joins the rotation: %d KV tokens, %d sequences, %d tokens a step.",
            *(engine.id, capacity.kv_tokens, capacity.max_num_seqs),
            capacity.max_num_batched_tokens,
        )
        self._listener.engine_up(engine)
        try:
            yield checker
        finally:
            del self._checkers[engine.id]
            self._listener.engine_down(engine.id)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._reap)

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


def _log_departure(engine_id: str, cause: str | None) -> None:
    level = logging.WARNING if isinstance(cause, Fault) else logging.INFO
    logger.log(level, "Engine %s leaves: %s.", engine_id, cause or "it is sound, and will rejoin")


async def _first(*works: Coroutine[Any, Any, str | None]) -> str | None:
    tasks = [asyncio.create_task(work) for work in works]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        return done.pop().result()
    finally:
        for task in tasks:
            task.cancel()
