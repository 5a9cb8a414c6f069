"""Starts a replica's server process, and checks that it is fit to serve."""

import asyncio
import logging
import time
from collections.abc import Collection

from ewsjf_ray.config import EngineSettings
from ewsjf_ray.engines.child import Child
from ewsjf_ray.engines.launch import check_shared_memory, server_command, server_environment
from ewsjf_ray.protocol.engine import EngineInfo
from ewsjf_ray.vllm_api.defaults import without_refused_defaults
from ewsjf_ray.vllm_api.describe import describe
from ewsjf_ray.vllm_api.probe import NO_ANSWER, Canary, Probe

logger = logging.getLogger("ray.serve")


class Server:
    """One address and key, and the process that serves there now."""

    def __init__(
        self, probe: Probe, host: str, port: int, key: str, client_key_names: Collection[str]
    ) -> None:
        self.probe = probe
        self.child: Child | None = None
        self._host = host
        self._port = port
        self._key = key
        self._client_key_names = client_key_names

    async def start(
        self, name: str, settings: EngineSettings, *, try_out: bool
    ) -> list[EngineInfo]:
        """Returns its engines once it answers, and with `try_out` once it has made a token.

        Raises RuntimeError or OSError with the cause, and then leaves nothing running.
        """
        try:
            check_shared_memory(settings)
            settings = await self._start_process(settings)
            await self._check_guard()
            engines = await describe(self.probe, name, settings, is_managed=True)
            if try_out:
                await self._check_canary(engines[0], settings.hang_timeout)
        except BaseException as error:
            await self.stop(grace_s=0)
            if isinstance(error, (*NO_ANSWER, ValueError)) and not isinstance(error, OSError):
                raise RuntimeError(f"The engine's server cannot be used: {error}") from None
            raise
        return engines

    async def stop(self, grace_s: float) -> None:
        if self.child:
            await asyncio.to_thread(self.child.stop, grace_s)

    async def _start_process(self, settings: EngineSettings) -> EngineSettings:
        """Returns the settings that it runs with.

        An encoder cannot chunk a prompt, so vLLM refuses our step flags, and they are left out.
        """
        while True:
            child = self.child = Child(
                server_command(settings, self._host, self._port),
                server_environment(settings, self._key, self._client_key_names),
            )
            try:
                await self._until_ready(child, settings.startup_timeout)
            except RuntimeError:
                flags = without_refused_defaults(settings.vllm_args, child.errors())
                if child.running or flags == settings.vllm_args:
                    raise
                logger.warning("vLLM refuses our step flags for this model. They are left out.")
                settings = settings.model_copy(update={"vllm_args": flags})
            else:
                return settings

    async def _until_ready(self, child: Child, timeout_s: float) -> None:
        deadline = time.monotonic() + timeout_s
        while await self.probe.health() != 200:
            if not child.running:
                await asyncio.to_thread(child.stop, 0)
                raise RuntimeError(f"The engine's server failed to start. {child.last_words()}")
            if time.monotonic() > deadline:
                raise RuntimeError(
                    f"The engine's server was not ready within engine.startup_timeout "
                    f"({timeout_s:g} s). {child.last_words()}"
                )
            await asyncio.sleep(0.2)

    async def _check_guard(self) -> None:
        if await self.probe.without_key().health() != 401:
            raise RuntimeError(
                "The engine's server answers callers without its key. engine.command must pass "
                "on the flags that follow it (--middleware among them) and PYTHONPATH."
            )

    async def _check_canary(self, engine: EngineInfo, timeout_s: float) -> None:
        if await self.probe.canary(engine.models[0]["id"], timeout_s) is not Canary.PASSED:
            assert self.child
            last_words = self.child.last_words()
            raise RuntimeError(f"The engine's server fails a one-token request. {last_words}")
