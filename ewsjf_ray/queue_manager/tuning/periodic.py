"""`tuning.every`: when the application starts a round, and what came of the last."""

import asyncio
import logging
import time
from typing import Any

from ewsjf_ray.config import Settings
from ewsjf_ray.queue_manager.tuning.jobs import Jobs
from ewsjf_ray.tuning.decision import Decision

logger = logging.getLogger("ray.serve")

POLL_EVERY_S = 5.0


class PeriodicRounds:
    def __init__(self, jobs: Jobs | None) -> None:
        self.last_round: dict[str, Any] | None = None
        self._jobs = jobs
        self._started_at = self._polled_at = time.monotonic()
        self._arrivals_at_start = 0
        self._job: str | None = None

    def ended(self, decision: Decision) -> None:
        """Notes what came of a round, whoever started it."""
        self._note(f"{'promoted' if decision.winner else 'no change'}: {decision.reason}", decision)

    async def step(self, settings: Settings, arrivals: int, hold: str | None) -> None:
        """Starts a round if one is due. It waits while a `hold` would keep its winner out."""
        every, now = settings.tuning.every, time.monotonic()
        if self._jobs is None:
            return
        if self._job:
            if now - self._polled_at >= POLL_EVERY_S:
                self._polled_at = now
                await self._follow(self._jobs, self._job)
            if now - self._started_at < (every or 0) + POLL_EVERY_S:
                return
        if every is None or hold or now - self._started_at < every:
            return

        self._started_at = now
        fresh, needed = arrivals - self._arrivals_at_start, settings.tuning.min_requests
        if fresh < needed:
            if not self._job and (fresh or not self.last_round):
                self._note(f"no round: {fresh} new requests, and tuning.min_requests is {needed}")
            return
        try:
            job = await asyncio.to_thread(self._jobs.submit, settings)
        except Exception as error:
            self._note(f"no round: the job could not be submitted ({error})")
            return
        if job:
            self._job, self._arrivals_at_start = job, arrivals
            logger.info("Tuning: submitted the Ray job %s.", job)

    async def _follow(self, jobs: Jobs, job: str) -> None:
        """Notices a job that died. Any other reports its own decision."""
        self._job = None
        status = await asyncio.to_thread(jobs.status, job)
        if not status.is_terminal():
            self._job = job
        elif status != "SUCCEEDED":
            self._note(f"no change: the job {job} ended as {status}; see `ray job logs {job}`")

    def _note(self, reason: str, decision: Decision | None = None) -> None:
        self.last_round = {
            "at": time.time(),
            "promoted": bool(decision and decision.winner),
            "reason": reason,
            "slo_attainment_before": decision and decision.attainment_before,
            "slo_attainment_after": decision and decision.attainment_after,
        }
        logger.info("Tuning: %s.", reason)
