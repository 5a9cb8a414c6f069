"""Goodput: the highest load at which nine requests in ten meet the SLO, and none waits too long."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ewsjf_ray.learning.slo import attainment
from ewsjf_ray.learning.timings import Timings
from ewsjf_ray.scheduling.objective import Slo
from ewsjf_ray.simulation import rivals
from ewsjf_ray.simulation.capacity import saturation_rate
from ewsjf_ray.simulation.engine import Flags
from ewsjf_ray.simulation.setup import Setup
from ewsjf_ray.simulation.simulator import simulate
from ewsjf_ray.workloads.trace import Trace
from ewsjf_ray.workloads.transforms import at_rate

ATTAINMENT = 0.9
LONGEST_WAIT_S = 120.0
"""Or twice plain LMetric's, if that is more. Without it, a contender could gain by putting off the
tenth of the requests that is largest until the trace has ended."""
LEAST_PERCENT, MOST_PERCENT = 5, 97
"""Of the full load. Beyond it a backlog grows for as long as the trace lasts."""
RIVAL_FLAGS = (
    Flags(256),
    Flags(512),
    Flags(1024, long_prefill_token_threshold=512),
    Flags(2048),
    Flags(2048, long_prefill_token_threshold=512),
    Flags(2048, long_prefill_token_threshold=1024),
    Flags(4096, long_prefill_token_threshold=2048),
    Flags(8192, long_prefill_token_threshold=4096),
)


class Goodput(NamedTuple):
    percent: int
    """Of the full load. 0 if even the least load is too much."""
    requests_per_s: float
    setup: Setup


class LoadSearch:
    """Runs one trace at many loads. A rival never sees the SLO, so its runs serve every SLO."""

    def __init__(self, trace: Trace, hardware: Setup) -> None:
        self._trace = trace
        self._hardware = hardware
        self._plain = replace(rivals.stock(hardware), balancer="lmetric")
        self._runs: dict[tuple[str, int], Timings] = {}
        self.full_rate = saturation_rate(trace, hardware, "lmetric")
        """The requests a second that LMetric finishes with the whole trace waiting."""

    def timings(self, setup: Setup, percent: int) -> Timings:
        if (key := (repr(setup), percent)) not in self._runs:
            trace = at_rate(self._trace, self.full_rate * percent / 100)
            self._runs[key] = simulate(trace, setup).timings
        return self._runs[key]

    def misses(self, setup: Setup, slo: Slo, percent: int) -> float:
        met = attainment(slo, self.timings(setup, percent))
        return 0.0 if met is None else 1 - met

    def longest_wait(self, setup: Setup, percent: int) -> float:
        return float(np.nanmax(self.timings(setup, percent).ttft))

    def holds(self, setup: Setup, slo: Slo, percent: int) -> bool:
        if self.misses(setup, slo, percent) > 1 - ATTAINMENT:
            return False
        longest_s = self.longest_wait(setup, percent)
        return longest_s <= LONGEST_WAIT_S or longest_s <= 2 * self.longest_wait(
            self._plain, percent
        )

    def goodput(self, setup: Setup, slo: Slo) -> Goodput:
        return self.best_of([setup], slo)

    def best_of(self, setups: Iterable[Setup], slo: Slo) -> Goodput:
        """Bisects the load for the first setup, and for any later one that holds above that."""
        first, *others = setups
        best, percent = first, self._bisect(first, slo, holds_at=LEAST_PERCENT - 1)
        for setup in others:
            if percent < MOST_PERCENT and self.holds(setup, slo, percent + 1):
                best, percent = setup, self._bisect(setup, slo, holds_at=percent + 1)
        percent = percent if percent >= LEAST_PERCENT else 0
        return Goodput(percent, self.full_rate * percent / 100, best)

    def rival_setups(self, *names: str) -> list[Setup]:
        """Those rivals on each of `RIVAL_FLAGS`, the likeliest winners first."""
        return [
            rivals.rival_on(name, self._hardware, flags)
            for flags in reversed(RIVAL_FLAGS)
            for name in names
        ]

    def _bisect(self, setup: Setup, slo: Slo, holds_at: int) -> int:
        fails_at = MOST_PERCENT + 1
        while fails_at - holds_at > 1:
            middle = (holds_at + fails_at + 1) // 2
            if self.holds(setup, slo, middle):
                holds_at = middle
            else:
                fails_at = middle
        return holds_at
