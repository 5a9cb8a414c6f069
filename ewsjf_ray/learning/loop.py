"""The strategic loop: keeps a scheduler's queues and cost model fitted to its traffic."""

import logging
from collections.abc import Awaitable, Callable
from typing import Any

from ewsjf_ray.config import LearningSettings
from ewsjf_ray.learning.adjust import Lengths, adjust, strays
from ewsjf_ray.learning.monitor import Monitor
from ewsjf_ray.learning.step_times import StepTimes, fit_step_times, typical_engine
from ewsjf_ray.scheduling.backlog.queues import Span
from ewsjf_ray.scheduling.policy import Partitioning
from ewsjf_ray.scheduling.scheduler import Scheduler

logger = logging.getLogger("ray.serve")

FIRST_PARTITION_AT = 128
SHIFTED_SHARE = 0.2
"""With this part of the latest lengths far from every queue, the workload has shifted."""
EAGER_FITS_UNTIL = 256
"""Up to this many requests, the cost model is refitted whenever one comes or goes."""

Offload = Callable[..., Awaitable[Any]]
"""Runs a function with its arguments away from the event loop."""


class StrategicLoop:
    def __init__(
        self, scheduler: Scheduler, monitor: Monitor, prior: StepTimes, offload: Offload
    ) -> None:
        self._scheduler = scheduler
        self._monitor = monitor
        self._prior = prior
        scheduler.cost = prior.prefill_cost()
        self._offload = offload
        self._rules = scheduler.in_force.partitioning
        self._partitioned = self._adjusted = 0
        """How many requests had arrived by then."""
        self._partitioned_at = self._adjusted_at = 0.0
        self._shifted_from = 0
        self._fitted = (0, 0)

    async def step(self, settings: LearningSettings, clock: Callable[[], float]) -> bool:
        """Does whatever is due. True if the queues changed."""
        arrivals, now = self._monitor.arrivals, clock()
        adjust_due = arrivals > self._adjusted and now >= self._adjusted_at + settings.adjust_every
        progress = (arrivals, self._scheduler.in_flight)
        if adjust_due or (arrivals < EAGER_FITS_UNTIL and progress != self._fitted):
            self._fitted = progress
            self._fit_cost(settings, now)

        if self._partition_due(settings, now):
            return await self._partition(clock)
        if not adjust_due:
            return False
        self._adjusted, self._adjusted_at = arrivals, now
        lengths, spans = self._window(settings, now), self._scheduler.spans
        if not self._partitioned or len(lengths) < min(FIRST_PARTITION_AT, settings.window):
            return False
        if strays(spans, lengths).mean() >= SHIFTED_SHARE:
            # Traffic from before a shift would only bring the old queues back.
            self._shifted_from = arrivals - len(lengths)
            return await self._partition(clock)
        if (adjusted := adjust(spans, lengths)) == spans:
            return False
        self._scheduler.repartition(adjusted, now)
        return True

    def inherit(self, spans: list[Span], settings: LearningSettings, now: float) -> None:
        """A predecessor's queues stand until there is a window of traffic to learn from."""
        if spans and not self._partitioned:
            self._scheduler.repartition(spans, now)
            self._partitioned, self._partitioned_at = max(settings.window // 4, 1), now

    def _fit_cost(self, settings: LearningSettings, now: float) -> None:
        if engines := [engine.capacity for engine in self._scheduler.engines.values()]:
            rows = self._monitor.latest(settings.window)
            if times := fit_step_times(rows, now, typical_engine(engines), self._prior):
                self._scheduler.cost = times.prefill_cost()

    def _partition_due(self, settings: LearningSettings, now: float) -> bool:
        """Early at first, while each fourfold of the history still changes the picture."""
        arrivals = self._monitor.arrivals
        if arrivals < FIRST_PARTITION_AT:
            return False
        return (
            4 * self._partitioned <= min(arrivals, settings.history)
            or self._rules != self._scheduler.in_force.partitioning
            or (
                arrivals > self._partitioned
                and now >= self._partitioned_at + settings.repartition_every
            )
        )

    def _window(self, settings: LearningSettings, now: float) -> Lengths:
        """Older lengths may belong to queues that were removed for standing empty."""
        rows = self._monitor.latest(settings.window)
        return rows["length"][rows["arrived_at"] >= now - self._rules.empty_seconds]

    async def _partition(self, clock: Callable[[], float]) -> bool:
        self._rules = self._scheduler.in_force.partitioning
        self._partitioned, self._partitioned_at = self._monitor.arrivals, clock()
        lengths = self._monitor.latest(self._partitioned - self._shifted_from)["length"].copy()
        spans = await self._offload(_refine_and_prune, lengths, self._rules)
        self._scheduler.repartition(spans, clock())
        logger.info("Learned %d queues from %d requests.", len(spans), len(lengths))
        return True


def _refine_and_prune(lengths: Lengths, rules: Partitioning) -> list[Span]:
    # Imported where it runs: scikit-learn takes seconds to load.
    from ewsjf_ray.learning.partition import refine_and_prune

    return refine_and_prune(lengths, rules)
