"""Tells a dead, hung or failing engine from one that is merely slow."""

import asyncio
import logging
import time
from contextlib import suppress
from dataclasses import replace
from enum import StrEnum

from ewsjf_ray.protocol.engine import EngineInfo
from ewsjf_ray.queue_manager.pool.rotation import Rotation
from ewsjf_ray.scheduling.leases import Lease
from ewsjf_ray.vllm_api.probe import NO_ANSWER, Probe

POLL_S = 1.0
RECHECK_S = 0.05
STRIKES = 3

logger = logging.getLogger("ray.serve")


class Fault(StrEnum):
    DEAD = "its health check fails"
    FAILING = "it fails even a one-token request"
    HUNG = "it has work and makes no progress"


class HealthChecker:
    """Watches one life of one engine.

    Failed or silent requests only raise a suspicion, as the fault may be the request's. A canary
    (a one-token request of our own) settles it.
    """

    def __init__(
        self, engine: EngineInfo, probe: Probe, rotation: Rotation, hang_timeout: float
    ) -> None:
        self.engine = engine
        self.progressed = False
        self.probe = probe
        self._rotation = rotation
        self._hang_timeout = hang_timeout
        self._alive_at = time.monotonic()
        self._work_done: tuple[float | None, float | None] = (None, None)
        self._has_counters = False
        self._answers = True
        self._health_strikes = 0
        self._canary_strikes = 0
        self._canary: asyncio.Task[bool] | None = None
        self._suspected = False
        self._ejected = False
        self._wake = asyncio.Event()

    def suspect(self) -> None:
        self._suspected = True
        self._wake.set()

    async def until_fault(self) -> Fault | None:
        """None if it was taken out of rotation on a suspicion, and has proved sound."""
        try:
            while not (fault := await self._check()):
                if self._ejected and self._rotation.is_idle(self.engine.id) and not self._canary:
                    break
                await asyncio.sleep(RECHECK_S)
                if not self._health_strikes:
                    with suppress(TimeoutError):
                        async with asyncio.timeout(POLL_S):
                            await self._wake.wait()
                self._wake.clear()
            return fault
        finally:
            if self._canary:
                self._canary.cancel()

    async def _check(self) -> Fault | None:
        # Judged as of before the calls, so that a stall of our own loop counts against no engine.
        now = time.monotonic()
        status = await self.probe.health()
        self._answers = status is not None
        if status is not None:
            self._health_strikes = self._health_strikes + 1 if status >= 500 else 0
            await self._read_metrics()
            await self.read_models()
        self._hear_canary()
        if self.progressed or (self._answers and not self._leases() and not self._canary):
            self.progressed, self._alive_at = False, time.monotonic()

        if self._health_strikes >= STRIKES:
            return Fault.DEAD
        if self._canary_strikes >= STRIKES:
            return Fault.FAILING
        quiet_for = now - self._alive_at
        if quiet_for > self._hang_timeout and self._canary:
            if self._silence_is_proof():
                return Fault.HUNG
            self._alive_at = now - self._hang_timeout / 2
            if not self._ejected:
                logger.warning("Engine %s is silent, and gets nothing new for now.", self.engine.id)
                self.eject()
        if not self._canary and (self._suspected or quiet_for > self._hang_timeout / 2):
            self._suspected = False
            self._alive_at = max(self._alive_at, now - self._hang_timeout / 2)
            self._canary = asyncio.create_task(self.probe.canary(self.engine.models[0]["id"]))
            self._canary.add_done_callback(lambda _: self._wake.set())
        return None

    async def read_models(self) -> None:
        """Adapters come and go while an engine runs."""
        with suppress(*NO_ANSWER, ValueError):
            models = await self.probe.models()
            if [entry["id"] for entry in models] != [entry["id"] for entry in self.engine.models]:
                self.engine = replace(self.engine, models=models)
                self._rotation.update(self.engine)

    async def _read_metrics(self) -> None:
        reading = await self.probe.reading()
        scheduler, engine_id = self._rotation.scheduler, self.engine.id
        if reading.kv_usage is not None and reading.waiting is not None:
            scheduler.correct_engine(engine_id, reading.kv_usage, reading.waiting, time.monotonic())
            self._rotation.on_change()
        if reading.prompt_tokens is not None and reading.cached_tokens is not None:
            scheduler.check_hits(engine_id, reading.prompt_tokens, reading.cached_tokens)
        if reading.tokens is None:
            return
        # During one long prefill only the KV cache moves.
        work_done = (reading.tokens, reading.kv_usage)
        if self._work_done[0] is not None and work_done != self._work_done:
            self.progressed = self._has_counters = True
        self._work_done = work_done

    def _hear_canary(self) -> None:
        if not self._canary or not self._canary.done():
            return
        if self._canary.result():
            self.progressed, self._canary_strikes = True, 0
        else:
            self._canary_strikes += 1
            self._suspected = True
        self._canary = None

    def _silence_is_proof(self) -> bool:
        """Without live counters, a long call that is not streamed looks just like a hang."""
        streams = [lease for lease in self._leases() if lease.request.sizes.streamed]
        stalled = any(lease not in lease.engine.prefilling for lease in streams)
        only_streams = len(streams) == len(self._leases())
        return self._has_counters or not self._answers or stalled or only_streams

    def eject(self) -> None:
        """Out of rotation, with its requests left alone."""
        self._ejected = True
        self._rotation.drain(self.engine.id)

    def _leases(self) -> set[Lease]:
        load = self._rotation.scheduler.engines.get(self.engine.id)
        return load.leases if load else set()
