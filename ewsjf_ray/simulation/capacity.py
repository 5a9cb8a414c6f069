"""Two meanings of capacity: the most that engines can finish, and the most within an SLO."""

from collections.abc import Callable

import numpy as np

from ewsjf_ray.learning.timings import Summary
from ewsjf_ray.simulation.rivals import stock
from ewsjf_ray.simulation.simulator import Setup, simulate
from ewsjf_ray.workloads.trace import Trace
from ewsjf_ray.workloads.transforms import at_once

SHORT_SLO_S = 0.5
LONG_SLO_S = 10.0


def saturation_rate(trace: Trace, setup: Setup) -> float:
    """100% load: requests a second that plain vLLM finishes when the whole trace is waiting.

    The first and the last tenth are left out, as the engines are then filling or emptying.
    """
    finished_at = simulate(at_once(trace), stock(setup)).timings.finished_at
    start, end = np.quantile(finished_at, [0.1, 0.9]).tolist()
    if end <= start:
        raise ValueError("the trace has too few requests to measure capacity")
    return 0.8 * len(finished_at) / (end - start)


def meets_slo(summary: Summary) -> bool:
    short, long = summary.short_ttft.p99 or 0, summary.long_ttft.p99 or 0
    return short <= SHORT_SLO_S and long <= LONG_SLO_S


def slo_capacity(
    at_rate: Callable[[float], Trace], setup: Setup, ceiling: float, halvings: int = 7
) -> float:
    """The highest arrival rate below `ceiling` at which both p99 TTFTs hold, by bisection."""
    met, missed = 0.0, ceiling
    for _ in range(halvings):
        rate = (met + missed) / 2
        if meets_slo(simulate(at_rate(rate), setup).timings.summary()):
            met = rate
        else:
            missed = rate
    return met
