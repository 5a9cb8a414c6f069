"""One replica from start to stop. The Engine deployment is a thin shell around this."""

import asyncio
import logging
import secrets
import time
from collections.abc import Collection, Sequence
from contextlib import ExitStack
from dataclasses import replace

import msgspec
from aiohttp import web

from ewsjf_ray.config import EngineSettings
from ewsjf_ray.engines.launch import launch_of, with_launch
from ewsjf_ray.engines.ports import claim_port, http_url
from ewsjf_ray.engines.server import Server
from ewsjf_ray.plugin.ewsjf_vllm_guard import KEY_HEADER, REFUSAL, key_matches
from ewsjf_ray.protocol.engine import EngineInfo, Launch
from ewsjf_ray.protocol.heartbeat import (
    HEARTBEAT_PATH,
    Beat,
    FailedLaunch,
    Managers,
    Relaunch,
    Report,
)
from ewsjf_ray.vllm_api.probe import NO_ANSWER, Probe, open_session

FIRST_METRICS_PORT = 8100
FIRST_SERVER_PORT = 8600
STOP_GRACE_S = 10.0

logger = logging.getLogger("ray.serve")


class Supervisor:
    def __init__(self, settings: EngineSettings, client_key_names: Collection[str] = ()) -> None:
        self.managers = Managers()
        self._settings = settings
        self._client_key_names = client_key_names
        self._key = secrets.token_urlsafe(32)
        self._report = Report(stopping=False, deployed=launch_of(settings))
        self._fault: str | None = None
        self._server: Server | None = None
        self._relaunching: asyncio.Task[None] | None = None
        self._ports = ExitStack()
        self._session = open_session()
        control = web.Application()
        control.router.add_get("/metrics", self._metrics)
        control.router.add_post(HEARTBEAT_PATH, self._heartbeat)
        self._control = web.AppRunner(control, access_log=None, shutdown_timeout=1)

    async def start(self, name: str, host: str, launches: Sequence[Launch] = ()) -> EngineInfo:
        """Starts the first of `launches` that works, or by default the one in the settings.

        Returns once the server answers. If none does, nothing is left running.
        """
        try:
            port = claim_port(host, FIRST_SERVER_PORT, self._ports)
            control_port = claim_port(host, FIRST_METRICS_PORT, self._ports)
            self._name, self._control_url = name, http_url(host, control_port)
            probe = Probe(self._session, http_url(host, port), {KEY_HEADER: self._key})
            self._server = Server(probe, host, port, self._key, self._client_key_names)
            await self._launch(launches or [launch_of(self._settings)])
            await self._control.setup()
            await web.TCPSite(self._control, host, control_port).start()
        except BaseException:
            await self._close(grace_s=0)
            raise
        return self._report.engines[0]

    @property
    def fault(self) -> str | None:
        """Why this replica must be replaced, if it must."""
        child = self._server.child if self._server and self._report.running else None
        if self._fault is None and child and not child.running:
            self._fault = f"The engine's server has ended. {child.last_words()}"
        return self._fault

    async def drain_and_stop(self) -> None:
        self._report.stopping = True
        if self._relaunching:
            self._relaunching.cancel()
            await asyncio.wait([self._relaunching])
        deadline = time.monotonic() + self._settings.drain_timeout
        while not (self.fault or self.managers.released) and time.monotonic() < deadline:
            await asyncio.sleep(0.1)
        await self._close(STOP_GRACE_S)

    async def _close(self, grace_s: float) -> None:
        if self._server:
            await self._server.stop(grace_s)
        await self._control.cleanup()
        await self._session.close()
        self._ports.close()

    async def _launch(self, launches: Sequence[Launch]) -> None:
        """Tries each in turn. The error of the last is raised, and an earlier one is reported."""
        assert self._server
        for launch in launches:
            has_fallback = launch is not launches[-1]
            settings = with_launch(self._settings, launch)
            try:
                engines = await self._server.start(self._name, settings, try_out=has_fallback)
                break
            except (RuntimeError, OSError) as error:
                if not has_fallback:
                    raise
                logger.error("%s\nThe engine goes back to the settings that worked.", error)
                cause = str(error).partition("\n")[0]
                self._report.failure = FailedLaunch(secrets.token_hex(8), launch, cause)
        self._report.engines = tuple(replace(e, control_url=self._control_url) for e in engines)
        self._report.running = launch
        assert self._server.child
        logger.info(
            "Engine %s is ready: pid %d at %s, with its metrics at %s/metrics.",
            self._name,
            self._server.child.pid,
            self._server.probe.url,
            self._control_url,
        )

    async def _relaunch(self, order: Relaunch, fallback: Launch) -> None:
        """The replica keeps its GPUs throughout, so a change needs no spare one."""
        assert self._server
        try:
            await self._server.stop(STOP_GRACE_S)
            await self._launch([order.launch, fallback])
        except Exception as error:
            self._fault = f"The engine did not come back after a restart. {error}"
        self._report.last_relaunch = order.id

    async def _metrics(self, _: web.Request) -> web.Response:
        """The one thing that anyone may read of the server, so that Prometheus needs no key."""
        assert self._server
        try:
            response = await self._server.probe.get("/metrics")
        except NO_ANSWER:
            return web.Response(status=503)
        kind = {"Content-Type": response.headers.get("Content-Type", "text/plain")}
        return web.Response(status=response.status, body=await response.read(), headers=kind)

    async def _heartbeat(self, request: web.Request) -> web.Response:
        if not key_matches(request.headers.get(KEY_HEADER, ""), self._key):
            return web.json_response(REFUSAL, status=401)
        beat, report = msgspec.json.decode(await request.read(), type=Beat), self._report
        self.managers.hear(beat)
        if beat.fault and self._server and not self.fault:
            self._fault = f"The queue manager gave up on the engine: {beat.fault}."
            await self._server.stop(grace_s=0)
        elif beat.relaunch and report.running and self._may_obey(beat.relaunch):
            fallback, report.running = report.running, None
            self._relaunching = asyncio.create_task(self._relaunch(beat.relaunch, fallback))
        return web.Response(body=msgspec.json.encode(report), content_type="application/json")

    def _may_obey(self, order: Relaunch) -> bool:
        is_new = order.id != self._report.last_relaunch
        return is_new and self.managers.released and not (self._report.stopping or self.fault)
