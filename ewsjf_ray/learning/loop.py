"""The strategic loop: keeps a scheduler's queues and step times fitted to its traffic."""

import logging
from collections.abc import Awaitable, Callable
from typing import Any
from weakref import WeakKeyDictionary

from ewsjf_ray.config import LearningSettings
from ewsjf_ray.learning.adjust import Lengths, adjust, strays
from ewsjf_ray.learning.monitor import Monitor
from ewsjf_ray.learning.sample import number_of
from ewsjf_ray.learning.step_times import fit_step_times
from ewsjf_ray.scheduling.backlog.queues import Span
from ewsjf_ray.scheduling.leases import EngineLoad
from ewsjf_ray.scheduling.policy import Partitioning
from ewsjf_ray.scheduling.scheduler import Scheduler

logger = logging.getLogger("ray.serve")

FIRST_PARTITION_AT = 128
SHIFTED_SHARE = 0.2
"""With this part of the latest lengths far from every queue, the workload has shifted."""
REFIT_GROWTH, REFIT_AT_MOST_AFTER = 1.5, 256
"""An engine's times are refitted once its answers have grown by half, or by this many."""
FITS_IN_A_STEP = 4
"""A fit takes a few milliseconds of the manager's loop."""

Offload = Callable[..., Awaitable[Any]]
"""Runs a function with its arguments away from the event loop."""


class StrategicLoop:
    def __init__(
        self,
        scheduler: Scheduler,
        monitor: Monitor,
        offload: Offload,
        *,
        learns_times: bool = True,
    ) -> None:
        self._scheduler = scheduler
        self._monitor = monitor
        self._learns_times = learns_times
        self._offload = offload
        self._rules = scheduler.in_force.partitioning
        self._partitioned = self._adjusted = 0
        """How many requests had arrived by then."""
        self._partitioned_at = self._adjusted_at = 0.0
        self._shifted_from = 0
        self._refit_at: WeakKeyDictionary[EngineLoad, float] = WeakKeyDictionary()
        """For each engine, a number of answers."""

    async def step(self, settings: LearningSettings, clock: Callable[[], float]) -> bool:
        """Does whatever is due. True if the queues changed."""
        arrivals, now = self._monitor.arrivals, clock()
        adjust_due = arrivals > self._adjusted and now >= self._adjusted_at + settings.adjust_every
        if self._learns_times:
            self._fit_step_times(settings, now)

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

    def _fit_step_times(self, settings: LearningSettings, now: float) -> None:
        engines = self._scheduler.engines.values()
        due = [engine for engine in engines if engine.answers >= self._refit_at.get(engine, 1)]
        if not due:
            return
        rows = self._monitor.latest(max(settings.window, REFIT_AT_MOST_AFTER * len(engines)))
        for engine in due[:FITS_IN_A_STEP]:
            answers = engine.answers
            self._refit_at[engine] = min(REFIT_GROWTH * answers, answers + REFIT_AT_MOST_AFTER)
            own = rows[rows["engine"] == number_of(engine.id)]
            if times := fit_step_times(own, now, engine.capacity, engine.prior):
                self._scheduler.set_step_times(engine.id, times)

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
        logger.debug("Learned %d queues from %d requests.", len(spans), len(lengths))
        return True


def _refine_and_prune(lengths: Lengths, rules: Partitioning) -> list[Span]:
    # Imported where it runs: scikit-learn takes seconds to load.
    from ewsjf_ray.learning.partition import refine_and_prune

    return refine_and_prune(lengths, rules)
