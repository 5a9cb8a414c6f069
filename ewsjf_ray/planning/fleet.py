"""The fewest engines on which one scheduler meets an SLO, found by simulation."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

from ewsjf_ray.learning.slo import attainment, has_objective
from ewsjf_ray.scheduling.objective import Slo
from ewsjf_ray.simulation.setup import Setup
from ewsjf_ray.simulation.simulator import simulate
from ewsjf_ray.workloads.trace import Trace


class Fleet(NamedTuple):
    """Some engines with their flags and their scheduler, and how they did."""

    setup: Setup
    attainment: float
    longest_wait_s: float | None
    meets_target: bool

    @property
    def engines(self) -> int | None:
        """None if they are not enough."""
        return self.setup.engines if self.meets_target else None


@dataclass(frozen=True, slots=True)
class Goal:
    """That `target` of the trace's requests meet the SLO, on no more than `most_engines`."""

    trace: Trace
    slo: Slo
    target: float
    most_engines: int
    on_run: Callable[[Setup], None] = lambda setup: None

    def run(self, setup: Setup, engines: int) -> Fleet:
        setup = replace(setup, engines=engines)
        self.on_run(setup)
        timings = simulate(self.trace, setup).timings
        if (met := attainment(self.slo, timings)) is None:
            raise ValueError("the SLO applies to no request of this workload")
        longest_wait_s = timings.only(has_objective(self.slo, timings)).summary().ttft.max
        return Fleet(setup, met, longest_wait_s, meets_target=met >= self.target)

    def smallest_fleet(self, setups: Sequence[Setup], guess: int) -> Fleet:
        """The fewest engines that any of these setups needs, or else the closest that one gets.

        A later setup is taken only if it does with fewer, so most of them cost a single run.
        """
        best = self._smallest(setups[0], guess, self.most_engines)
        for setup in setups[1:]:
            most = best.engines - 1 if best.engines else self.most_engines
            if not most:
                break
            fleet = self._smallest(setup, most, most)
            if fleet.meets_target or fleet.attainment > best.attainment:
                best = fleet
        return best

    def _smallest(self, setup: Setup, guess: int, most: int) -> Fleet:
        @cache
        def fleet_of(engines: int) -> Fleet:
            return self.run(setup, engines)

        return fleet_of(lowest_that_passes(lambda n: fleet_of(n).meets_target, guess, most) or most)


def lowest_that_passes(passes: Callable[[int], bool], guess: int, most: int) -> int | None:
    """The lowest number from 1 to `most` that passes, taking all above it to pass too.

    It strides away from the guess until the answer changes, and then bisects. So a good guess
    costs two calls.
    """
    failing, passing = 0, most + 1
    number, stride = min(max(guess, 1), most), 1
    while failing < number < passing:
        if passes(number):
            passing, number = number, max(number - stride, 1)
        else:
            failing, number = number, min(number + stride, most)
        stride *= 2
    lowest = failing + 1 + bisect_left(range(failing + 1, passing), True, key=passes)
    return lowest if lowest <= most else None
