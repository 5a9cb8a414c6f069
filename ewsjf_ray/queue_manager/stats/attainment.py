"""How many requests have met the SLO: of late, and since it was set."""

from collections import deque
from typing import Any

from ewsjf_ray.config import Slo

WINDOW_S = 300


class Attainment:
    def __init__(self, slo: Slo) -> None:
        self.slo = slo
        self._totals = [0, 0]
        self._seconds: deque[tuple[int, list[int]]] = deque(maxlen=WINDOW_S)
        """Misses and hits, for each second in which a request ended."""

    def add(self, met: bool, now: float) -> None:
        if not self._seconds or self._seconds[-1][0] != int(now):
            self._seconds.append((int(now), [0, 0]))
        self._seconds[-1][1][met] += 1
        self._totals[met] += 1

    def status(self, now: float) -> dict[str, Any]:
        # Without the setting, requests are still judged by the objectives that gateways give.
        if not (self.slo.is_set or self._seconds):
            return {"slo": None, "slo_attainment": None}
        recent = [counts for second, counts in self._seconds if second > now - WINDOW_S]
        requests = sum(map(sum, recent))
        recently_met = sum(met for _, met in recent)
        missed, met = self._totals
        return {
            "slo": {**self.slo.model_dump(), "window_s": WINDOW_S, "met": met, "missed": missed},
            "slo_attainment": recently_met / requests if requests else None,
        }
