"""Whether requests meet the operator's SLO."""

from math import inf

import numpy as np
from numpy.typing import NDArray

from ewsjf_ray.config import Slo
from ewsjf_ray.learning.timings import Timings

STEEP, GENTLE, GENTLE_SHARE = 32, 3, 0.1
"""The powers of two smooth steps. The steep one follows the count of misses to within a few percent
of the limit, and the gentle one shows a search the way from afar."""


def overshoot(slo: Slo, timings: Timings) -> NDArray[np.float64]:
    """Each request's time over its limit, for whichever of the two is worse. Up to 1 it is met.

    One that failed is infinitely over. One that still runs is judged by what is known of it.
    """
    ratio = timings.ttft / slo.ttft_limit(timings.prompt_tokens)
    ratio = np.fmax(ratio, timings.time_per_token / (slo.tpot or inf))
    failed = np.isnan(timings.first_token_at)
    return np.where(failed if timings.failed is None else failed | timings.failed, inf, ratio)


def attainment(slo: Slo, timings: Timings) -> float | None:
    """The part of the requests that meet it. None without an SLO, or without requests."""
    if not slo.is_set or not len(timings.arrived_at):
        return None
    return float((overshoot(slo, timings) <= 1).mean())


def smooth_misses(overshoots: NDArray[np.float64]) -> float:
    """A count of misses is flat almost everywhere, and gives a search nothing to follow."""
    ratios = np.minimum(overshoots, 1e6)
    steep, gentle = (np.mean(1 - 1 / (1 + ratios**power)) for power in (STEEP, GENTLE))
    return float(steep + GENTLE_SHARE * (gentle - steep))
