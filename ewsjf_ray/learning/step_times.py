"""Fits an engine's step times to live timings: the cost model, and the simulator's profile.

A first-token time on a busy engine is two or three times the idle one. But the monitor knows what
else the engine did meanwhile, so every interval is an equation and none has to be quiet.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from ewsjf_ray.learning.sample import Rows
from ewsjf_ray.scheduling.capacity import Capacity
from ewsjf_ray.scheduling.step_times import StepTimes as StepTimes

MIN_MEASUREMENTS = 4
FULLY_TRUSTED_STEPS = 64
PRIOR_WEIGHT = 0.1
"""Against 1 for a fully trusted measurement, as relative errors."""
TYPICAL_ERROR = 0.2
REWEIGHTINGS = 3

Floats = NDArray[np.float64]


def typical_engine(engines: Iterable[Capacity]) -> Capacity:
    ordered = sorted(engines, key=lambda engine: engine.kv_tokens)
    return ordered[len(ordered) // 2]


def fit_step_times(rows: Rows, now: float, engine: Capacity, prior: StepTimes) -> StepTimes | None:
    """None while there is too little to go by."""
    rows = rows[np.isfinite(rows["admitted_at"])]
    if not len(rows):
        return None
    # The first ones ran beside requests that are not among the rows.
    since = float(np.quantile(rows["admitted_at"], 0.1, method="lower"))
    by_engine = (rows[rows["engine"] == each] for each in np.unique(rows["engine"]))
    table = np.concatenate([_intervals(own, since, now, engine) for own in by_engine])
    if len(table) < MIN_MEASUREMENTS:
        return None
    linear = np.array(list(prior.as_prefill_cost().values()))
    return StepTimes(*_fit_near(linear, work=table[:, 1:], seconds=table[:, 0]).tolist())


def _intervals(rows: Rows, since: float, now: float, engine: Capacity) -> Floats:
    """For one engine: seconds, then the work done in them, in the order of `StepTimes`."""
    admitted, ended = rows["admitted_at"], np.fmin(rows["ended_at"], now)
    first = np.fmin(rows["first_token_at"], ended)
    output, prefilled = rows["output_tokens"], rows["prefilled"].astype(float)
    prompt, streamed = rows["prompt_tokens"].astype(float), rows["streamed"]

    # vLLM lifts its threshold for a request that has the engine to itself.
    ended_before = np.searchsorted(np.sort(ended), admitted, side="right")
    shared = np.searchsorted(np.sort(admitted), first) - ended_before > 1
    budget = engine.max_num_batched_tokens
    prefill_steps = np.ceil(prefilled / np.where(shared, engine.chunk(budget), budget))
    prefill_steps += shared * (0.5 + engine.async_scheduling)

    # A stream gives two intervals, split at its first token. Any other call gives one.
    kinds = [
        (admitted, rows["first_token_at"], prefill_steps, streamed),
        (first, ended, output - 1, streamed),
        (admitted, ended, prefill_steps + np.maximum(output - 1, 0), ~streamed),
    ]
    start, stop, steps, wanted = map(np.concatenate, zip(*kinds, strict=True))
    wanted &= (start >= since) & (stop > start) & (steps >= 1)
    start, stop, steps = start[wanted], stop[wanted], steps[wanted]

    def during(begins: Floats, ends: Floats, rates: Floats) -> Floats:
        done_by_start, done_by_stop = _work_done(begins, ends, rates, np.array([start, stop]))
        return np.maximum(done_by_stop - done_by_start, 0)

    prefill_s = np.maximum(first - admitted, 1e-4)
    squares = prompt**2 - (prompt - prefilled) ** 2
    steps_per_s = steps / (stop - start)
    return np.column_stack(
        [
            stop - start,
            steps,
            during(first - prefill_s, first, prefilled / prefill_s),
            during(first - prefill_s, first, squares / prefill_s),
            during(first, ended, np.ones(len(rows))) * steps_per_s,
            during(first, ended, prompt + np.nan_to_num(output) / 2) * steps_per_s,
        ]
    )


def _work_done(begins: Floats, ends: Floats, rates: Floats, until: Floats) -> Floats:
    """Up to each time in `until`, by jobs that each run at a steady rate."""
    times = np.concatenate([begins, ends])
    order = np.argsort(times, kind="stable")
    times, rate = times[order], np.cumsum(np.concatenate([rates, -rates])[order])
    return np.interp(until, times, np.concatenate([[0], np.cumsum(rate[:-1] * np.diff(times))]))


def _fit_near(prior: Floats, work: Floats, seconds: Floats) -> Floats:
    """Positive coefficients with the least relative error, outliers discounted.

    The prior is first scaled to the measurements as a whole, so an engine ten times slower is
    learned from a handful of them. It then decides only what they leave open.
    """
    scaled = np.array(prior) * np.median(seconds / (work @ prior))
    terms = work * scaled
    trust = np.sqrt(np.minimum(work[:, 0] / FULLY_TRUSTED_STEPS, 1))
    factors, anchor = np.ones(len(prior)), PRIOR_WEIGHT * np.eye(len(prior))
    for _ in range(REWEIGHTINGS):
        expected = terms @ factors
        weights = trust / np.hypot(1, np.log(seconds / expected) / TYPICAL_ERROR) / expected
        matrix = np.vstack([terms * weights[:, None], anchor])
        factors = nnls(matrix, np.concatenate([seconds * weights, anchor.diagonal()]))[0]
        factors = np.maximum(factors, 0.01)
    return factors * scaled
