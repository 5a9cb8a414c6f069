"""One engine's server from start to stop. The Engine deployment is a thin shell around this."""

import asyncio
import logging
import secrets
import shutil
import time
from collections.abc import Collection
from contextlib import ExitStack, suppress
from dataclasses import replace

from aiohttp import web

from ewsjf_ray.config import MIB, EngineSettings
from ewsjf_ray.engines.child import Child
from ewsjf_ray.engines.launch import server_command, server_environment
from ewsjf_ray.engines.plugin.ewsjf_vllm_guard import KEY_HEADER, REFUSAL, key_matches
from ewsjf_ray.engines.ports import claim_port, http_url
from ewsjf_ray.protocol.engine import EngineInfo
from ewsjf_ray.protocol.heartbeat import HEARTBEAT_PATH, Heartbeat, Managers
from ewsjf_ray.vllm_api.flags import gpus_needed, normalize, without_refused_defaults
from ewsjf_ray.vllm_api.probe import NO_ANSWER, Probe, open_session

FIRST_METRICS_PORT = 8100
FIRST_SERVER_PORT = 8600
STOP_GRACE_S = 10.0
MIN_SHARED_MEMORY = 1024 * MIB

logger = logging.getLogger("ray.serve")


class Supervisor:
    def __init__(self, settings: EngineSettings, client_key_names: Collection[str] = ()) -> None:
        self.managers = Managers()
        self._settings = settings
        self._client_key_names = client_key_names
        self._key = secrets.token_urlsafe(32)
        self._stopping = False
        self._fault: str | None = None
        self._child: Child | None = None
        self._ports = ExitStack()
        self._session = open_session()
        control = web.Application()
        control.router.add_get("/metrics", self._metrics)
        control.router.add_post(HEARTBEAT_PATH, self._heartbeat)
        self._control = web.AppRunner(control, access_log=None, shutdown_timeout=1)

    async def start(self, name: str, host: str) -> EngineInfo:
        """Returns once the server answers. If it does not, nothing is left running."""
        try:
            port = claim_port(host, FIRST_SERVER_PORT, self._ports)
            self._probe = Probe(self._session, http_url(host, port), {KEY_HEADER: self._key})
            self._check_shared_memory()
            self._child = await self._start_server(host, port)
            await self._check_guard()
            engine = await self._probe.describe(name, self._settings)

            control_port = claim_port(host, FIRST_METRICS_PORT, self._ports)
            await self._control.setup()
            await web.TCPSite(self._control, host, control_port).start()
        except BaseException:
            await self._close(grace_s=0)
            raise
        engine = replace(engine, control_url=http_url(host, control_port))
        logger.info(
            "Engine %s is ready: pid %d at %s, with its metrics at %s/metrics.",
            *(name, self._child.pid, engine.url, engine.control_url),
        )
        return engine

    @property
    def fault(self) -> str | None:
        """Why this engine must be replaced, if it must."""
        if self._fault is None and self._child and not self._child.running:
            self._fault = f"The engine's server has ended. {self._child.last_words()}"
        return self._fault

    async def drain_and_stop(self) -> None:
        self._stopping = True
        deadline = time.monotonic() + self._settings.drain_timeout
        while not (self.fault or self.managers.released) and time.monotonic() < deadline:
            await asyncio.sleep(0.1)
        await self._close(STOP_GRACE_S)

    async def _close(self, grace_s: float) -> None:
        if self._child:
            await asyncio.to_thread(self._child.stop, grace_s)
        await self._control.cleanup()
        await self._session.close()
        self._ports.close()

    async def _start_server(self, host: str, port: int) -> Child:
        """An encoder cannot chunk a prompt, so vLLM refuses our step flags, and they yield."""
        while True:
            child = self._child = Child(
                server_command(self._settings, host, port),
                server_environment(self._settings, self._key, self._client_key_names),
            )
            try:
                await self._until_ready(child)
            except RuntimeError:
                flags = without_refused_defaults(self._settings.vllm_args, child.errors())
                if child.running or flags == self._settings.vllm_args:
                    raise
                logger.warning("vLLM refuses our step flags for this model. They are left out.")
                self._settings = self._settings.model_copy(update={"vllm_args": flags})
            else:
                return child

    async def _until_ready(self, child: Child) -> None:
        deadline = time.monotonic() + self._settings.startup_timeout
        while await self._probe.health() != 200:
            if not child.running:
                await asyncio.to_thread(child.stop, 0)
                raise RuntimeError(f"The engine's server failed to start. {child.last_words()}")
            if time.monotonic() > deadline:
                raise RuntimeError(
                    f"The engine's server was not ready within engine.startup_timeout "
                    f"({self._settings.startup_timeout:g} s). {child.last_words()}"
                )
            await asyncio.sleep(0.2)

    async def _check_guard(self) -> None:
        if await Probe(self._session, self._probe.url, {}).health() != 401:
            raise RuntimeError(
                "The engine's server answers callers without its key. engine.command must pass "
                "on the flags that follow it (--middleware among them) and PYTHONPATH."
            )

    def _check_shared_memory(self) -> None:
        if self._settings.backend != "vllm" or gpus_needed(normalize(self._settings.vllm_args)) < 2:
            return
        with suppress(OSError):
            if (free := shutil.disk_usage("/dev/shm").free) < MIN_SHARED_MEMORY:
                logger.warning(
                    "/dev/shm has %d MiB free, and vLLM's workers talk through it. If they fail "
                    "to start, give the container more (Docker's --shm-size).",
                    free // MIB,
                )

    async def _metrics(self, _: web.Request) -> web.Response:
        """The one thing that anyone may read of the server, so that Prometheus needs no key."""
        try:
            response = await self._probe.get("/metrics")
        except NO_ANSWER:
            return web.Response(status=503)
        kind = {"Content-Type": response.headers.get("Content-Type", "text/plain")}
        return web.Response(status=response.status, body=await response.read(), headers=kind)

    async def _heartbeat(self, request: web.Request) -> web.Response:
        if not key_matches(request.headers.get(KEY_HEADER, ""), self._key):
            return web.json_response(REFUSAL, status=401)
        beat = Heartbeat(**await request.json())
        self.managers.hear(beat)
        if beat.fault and not self.fault and self._child:
            self._fault = f"The queue manager gave up on the engine: {beat.fault}."
            await asyncio.to_thread(self._child.stop, 0)
        return web.json_response({"stopping": self._stopping})
