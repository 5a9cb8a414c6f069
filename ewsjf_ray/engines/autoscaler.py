"""Decides how many engines a model needs. It is told the time, so a simulation runs it too."""

from collections import deque
from math import ceil
from typing import NamedTuple

from ewsjf_ray.config import AutoscalingSettings
from ewsjf_ray.scheduling.scheduler import Demand

TARGET_LOAD = 0.8
CATCH_UP_S = 120.0
"""Engines are added to clear a backlog in about this time, which is what one takes to start."""
LATE_SHARE = 0.05
"""The SLO counts as missed once the forecast has this share of requests late."""


class Load(NamedTuple):
    demand: Demand
    engines: int
    """Those that take requests now."""
    has_work: bool
    batch_pressure: float = 0.0
    """The rate that stored batches need, over the rate that they get. 0 if there are none."""


class Need(NamedTuple):
    engines: int
    reason: str


class Autoscaler:
    def __init__(self, settings: AutoscalingSettings, engines: int, now: float) -> None:
        self.target = engines
        self.reason = "it had that many"
        self._settings = settings
        self._recent = deque([(now, Need(engines, self.reason))])
        self._short_since: float | None = None

    def decide(self, load: Load, now: float, *, has_slo: bool) -> int:
        need = self._need(load, has_slo)
        while self._recent and self._recent[-1][1].engines <= need.engines:
            self._recent.pop()
        self._recent.append((now, need))
        while self._recent[0][0] < now - self._settings.downscale_delay:
            self._recent.popleft()

        if need.engines > self.target:
            self._short_since = self._short_since or now
            if not self.target or now - self._short_since >= self._settings.upscale_delay:
                self.target, self.reason = need
                self._short_since = None
        else:
            self._short_since = None
            if (most := self._recent[0][1]).engines < self.target:
                self.target, self.reason = most
        return self.target

    def give_up_spare_engines(self) -> None:
        """Skips `downscale_delay`, as another model waits for GPUs."""
        self._recent.clear()

    def _need(self, load: Load, has_slo: bool) -> Need:
        demand = load.demand
        work = demand.engines_busy + demand.backlog_s / CATCH_UP_S
        if not load.has_work and work < 0.5:
            return Need(0, "it is idle")
        return Need(max(ceil(work / TARGET_LOAD), 1), "load")
