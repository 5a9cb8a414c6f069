"""Which of many requests met their objectives: `scheduling.objective.overshoot`, on arrays."""

from math import inf

import numpy as np
from numpy.typing import NDArray

from ewsjf_ray.learning.timings import Timings
from ewsjf_ray.scheduling.objective import Slo
from ewsjf_ray.scheduling.request import Priority

STEEP, GENTLE, GENTLE_SHARE = 32, 3, 0.1
"""The powers of two smooth steps. The steep one follows the count of misses to within a few percent
of the limit, and the gentle one shows a search the way from afar."""

Floats = NDArray[np.float64]


def limits(slo: Slo, timings: Timings) -> tuple[Floats, Floats]:
    """Each request's limits on TTFT and on time per token. Infinite where there is none."""
    ttft_s, tpot_s = np.full((2, len(timings.arrived_at)), inf)
    for priority in Priority:
        members, of_class = timings.in_class(priority), slo.of_class(priority)
        ttft_s[members] = of_class.ttft_limit(timings.prompt_tokens[members])
        tpot_s[members] = of_class.tpot or inf
    for limit, from_gateway in ((ttft_s, timings.slo_ttft_s), (tpot_s, timings.slo_tpot_s)):
        if from_gateway is not None:
            np.copyto(limit, from_gateway, where=~np.isnan(from_gateway))
    return ttft_s, tpot_s


def has_objective(slo: Slo, timings: Timings) -> NDArray[np.bool_]:
    return np.minimum(*limits(slo, timings)) < inf


def overshoots(slo: Slo, timings: Timings) -> Floats:
    """Each request's time over its limit, for the worse of the two. Up to 1 it met its objective.

    NaN for one that does not count: it has no objective, or it is unfinished and still in time.
    """
    ttft_s, tpot_s = limits(slo, timings)
    late = _ratio(timings.ttft, ttft_s)
    slow = _ratio(np.nan_to_num(timings.time_per_token), tpot_s)
    failed = np.isnan(timings.first_token_at)
    if timings.failed is not None:
        failed |= timings.failed
    return np.select(
        [np.minimum(ttft_s, tpot_s) == inf, failed, np.isfinite(timings.finished_at), late > 1],
        [np.nan, inf, np.maximum(late, slow), late],
        default=np.nan,
    )


def attainment(slo: Slo, timings: Timings) -> float | None:
    """The part of the requests that met their objectives. None where no request counts."""
    ratios = overshoots(slo, timings)
    counted = ratios[~np.isnan(ratios)]
    return float(np.mean(counted <= 1)) if len(counted) else None


def smooth_misses(ratios: Floats) -> float:
    """The part of these overshoots that miss, smoothed: a plain count gives a search no slope."""
    counted = np.minimum(ratios[~np.isnan(ratios)], 1e6)
    if not len(counted):
        return 0.0
    steep, gentle = (np.mean(1 - 1 / (1 + counted**power)) for power in (STEEP, GENTLE))
    return float(steep + GENTLE_SHARE * (gentle - steep))


def _ratio(seconds: Floats, limit: Floats) -> Floats:
    """A gateway may give a limit of 0, which nothing meets."""
    return np.divide(seconds, limit, out=np.full(len(limit), inf), where=limit > 0)
