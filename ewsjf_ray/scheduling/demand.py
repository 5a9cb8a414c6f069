"""How much work is coming and waiting. The autoscaler goes by this."""

from collections.abc import Mapping
from math import exp
from typing import NamedTuple

from ewsjf_ray.scheduling.request import Priority

WINDOW_S = 30.0


class Demand(NamedTuple):
    """All but the last leave batch work out."""

    engines_busy: float
    """The engine time that has lately arrived in each second."""
    backlog_s: float
    """The engine time that is waiting."""
    late_share: float
    """The part of the recent requests that have had to step back."""
    batch_backlog_s: float


class Rate:
    """An amount for each second, over about the last `WINDOW_S`."""

    def __init__(self) -> None:
        self._total = self._at = 0.0

    def add(self, amount: float, now: float) -> None:
        self._total, self._at = self.per_second(now) * WINDOW_S + amount, now

    def per_second(self, now: float) -> float:
        return self._total * exp(min(self._at - now, 0) / WINDOW_S) / WINDOW_S


class DemandMeter:
    def __init__(self) -> None:
        self._arrivals, self._work, self._late = Rate(), Rate(), Rate()

    def arrived(self, work_s: float, now: float) -> None:
        self._arrivals.add(1, now)
        self._work.add(work_s, now)

    def stepped_back(self, now: float) -> None:
        self._late.add(1, now)

    def read(self, waiting_s: Mapping[Priority, float], now: float) -> Demand:
        # One more request in the window is assumed, so that the share fades when nothing arrives.
        arrivals = self._arrivals.per_second(now) + 1 / WINDOW_S
        return Demand(
            engines_busy=self._work.per_second(now),
            backlog_s=waiting_s[Priority.INTERACTIVE] + waiting_s[Priority.NORMAL],
            late_share=min(self._late.per_second(now) / arrivals, 1.0),
            batch_backlog_s=waiting_s[Priority.BATCH],
        )
