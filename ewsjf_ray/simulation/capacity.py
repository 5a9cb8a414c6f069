"""Two meanings of capacity: the most that engines can finish, and the most within an SLO."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ewsjf_ray.learning.timings import Summary
from ewsjf_ray.simulation.engine import Flags
from ewsjf_ray.simulation.simulator import Setup, simulate
from ewsjf_ray.workloads.trace import Trace

SHORT_SLO_S = 0.5
LONG_SLO_S = 10.0


def saturation_rate(trace: Trace, setup: Setup) -> float:
    """100% load: requests a second that plain vLLM finishes when the whole trace is waiting.

    Taken up to the moment when nine tenths are done, as the last ones run on emptying engines.
    """
    at_once = replace(trace, requests=[row._replace(arrived_at=0.0) for row in trace.requests])
    plain = Setup(setup.profile, setup.engines, Flags(), ordering=None)
    finished_at = simulate(at_once, plain).timings.finished_at
    return 0.9 * len(finished_at) / float(np.quantile(finished_at, 0.9))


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
