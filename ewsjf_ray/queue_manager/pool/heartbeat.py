"""The manager's end of the heartbeat."""

import asyncio
import logging
import time
from dataclasses import asdict

import aiohttp

from ewsjf_ray.protocol.engine import EngineInfo
from ewsjf_ray.protocol.heartbeat import (
    HEARTBEAT_PATH,
    HEARTBEAT_S,
    Heartbeat,
    engine_load,
)
from ewsjf_ray.queue_manager.pool.rotation import Rotation
from ewsjf_ray.vllm_api.probe import NO_ANSWER

logger = logging.getLogger("ray.serve")


class HeartbeatSender:
    """Beats for a replica: gives it the load to scale on, and holds it open while it drains."""

    def __init__(
        self, engine: EngineInfo, manager: str, session: aiohttp.ClientSession, rotation: Rotation
    ) -> None:
        self.engine = engine
        self.listed = True
        """Serve named the replica at the last discovery."""
        self._manager = manager
        self._session = session
        self._rotation = rotation

    async def attach(self) -> bool:
        """True if the replica is not stopping. It will then not stop without our release."""
        stopping = await self._send(Heartbeat(self._manager, 0.0, released=False))
        if stopping:
            await self.release()
        return stopping is False

    async def until_gone(self, engine_id: str) -> str:
        """Returns why the replica is no longer there."""
        scheduler = self._rotation.scheduler
        draining = False
        while True:
            if draining and self._rotation.is_idle(engine_id):
                await self.release()
                return "it has drained"
            beat = Heartbeat(
                self._manager, engine_load(scheduler, engine_id, time.monotonic()), released=False
            )
            stopping = await self._send(beat)
            if stopping is None and not self.listed and not draining:
                return "its replica is gone"
            if stopping and not draining:
                draining = True
                logger.info("Engine %s is draining.", engine_id)
                self._rotation.drain(engine_id)
            else:
                await asyncio.sleep(HEARTBEAT_S)

    async def release(self, fault: str | None = None) -> None:
        await self._send(Heartbeat(self._manager, 0.0, released=True, fault=fault))

    async def _send(self, beat: Heartbeat) -> bool | None:
        """Whether the replica is stopping; None if it did not say."""
        try:
            async with self._session.post(
                f"{self.engine.control_url}{HEARTBEAT_PATH}",
                json=asdict(beat),
                headers=self.engine.headers,
                raise_for_status=True,
            ) as response:
                return bool((await response.json())["stopping"])
        except NO_ANSWER:
            return None
