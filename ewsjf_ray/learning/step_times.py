"""Learns an engine's step times from the requests that it has served.

A first-token time on a busy engine is two or three times the idle one. But the monitor knows what
else the engine did meanwhile, so every interval is an equation and none has to be quiet.

A reply is taken to gain one token a step. Under speculative decoding it gains several, and the fit
then learns the time for each token, which is what a forecast needs.
"""

from collections.abc import Iterable
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from ewsjf_ray.learning.sample import Rows
from ewsjf_ray.scheduling.capacity import Capacity
from ewsjf_ray.scheduling.step_times import StepTimes

MIN_INTERVALS = 4
FULLY_TRUSTED_STEPS = 64
"""An interval of fewer steps counts for less, as its ends fall anywhere within a step."""
PRIOR_WEIGHT = 0.1
"""Against 1 for a fully trusted interval, as relative errors."""
TYPICAL_ERROR = 0.2
"""An interval that is further off than this counts for less."""
ITERATIONS = 3
SMALLEST_FACTOR = 0.01

GROUPS = (
    ("step_s", "weights_s", "experts_s"),
    ("prefill_token_s", "dense_token_s"),
    ("prefill_token_squared_s", "serial_token_s"),
    ("decode_sequence_s",),
    ("context_token_s", "mixed_context_token_s"),
    ("front_end_s", "front_end_token_s"),
)
"""Live timings cannot tell the terms of a group apart, so one factor scales them all."""

Floats = NDArray[np.float64]


class Intervals(NamedTuple):
    """Stretches of one engine's time, and the work that it did in each, summed over its steps."""

    seconds: Floats
    steps: Floats
    mixed_steps: Floats
    """Those of the steps that held a prefill."""
    prefill_tokens: Floats
    prefill_squares: Floats
    sequences: Floats
    context_tokens: Floats
    front_end_tokens: Floats
    """The prompt of the request whose admission began the interval, or else 0."""


class Fit(NamedTuple):
    times: StepTimes
    error: float
    """How far the intervals are from it on average, as the logarithm of a ratio."""


def fit_step_times(
    rows: Rows, now: float, capacity: Capacity, prior: StepTimes
) -> StepTimes | None:
    """The times of one engine, or of several that are alike. None while there are too few rows.

    An engine that reports fewer hits than we expect may compute the difference, or may just count
    in another way. Its timings say which: both accounts are fitted, and the closer one is kept.
    """
    rows = rows[np.isfinite(rows["admitted_at"])]
    if not len(rows):
        return None
    accounts = [rows]
    if rows["disputed"].any():
        as_mirrored = rows.copy()
        as_mirrored["prefilled"] -= rows["disputed"]
        accounts.append(as_mirrored)
    work = (_intervals_of_all(account, now, capacity) for account in accounts)
    fits = [_fit_near(prior, each) for each in work if len(each.seconds) >= MIN_INTERVALS]
    return min(fits, key=attrgetter("error")).times if fits else None


def _intervals_of_all(rows: Rows, now: float, capacity: Capacity) -> Intervals:
    # The first ones ran beside requests that are not among the rows.
    since = float(np.sort(rows["admitted_at"])[(len(rows) - 1) // 10])
    by_engine = [
        _intervals(rows[rows["engine"] == engine], since, now, capacity)
        for engine in np.unique(rows["engine"])
    ]
    return Intervals(*np.concatenate(by_engine, axis=1))


def _intervals(rows: Rows, since: float, now: float, capacity: Capacity) -> Intervals:
    """A stream gives two intervals, split at its first token. Any other call gives one."""
    admitted, ended = rows["admitted_at"], np.fmin(rows["ended_at"], now)
    first = np.fmin(rows["first_token_at"], ended)
    output, streamed = rows["output_tokens"], rows["streamed"]
    prefilled, prompts = rows["prefilled"].astype(float), np.maximum(rows["prompts"], 1)
    prompt = rows["prompt_tokens"].astype(float)

    # vLLM lifts its threshold for a request that has the engine to itself.
    ended_before = np.searchsorted(np.sort(ended), admitted, side="right")
    has_company = np.searchsorted(np.sort(admitted), first) - ended_before > 1
    budget = capacity.max_num_batched_tokens
    chunk = np.where(has_company, np.minimum(capacity.chunk(budget) * prompts, budget), budget)
    chunks = np.ceil(prefilled / chunk)
    # It also waits for the rest of the running step, and for the one that is already planned.
    prefill_steps = chunks + has_company * (0.5 + capacity.async_scheduling)

    kinds = [
        (admitted, rows["first_token_at"], prefill_steps, prompt, streamed),
        (first, ended, output - 1, np.zeros(len(rows)), streamed),
        (admitted, ended, prefill_steps + np.maximum(output - 1, 0), prompt, ~streamed),
    ]
    start, stop, steps, front_end_tokens, wanted = map(np.concatenate, zip(*kinds, strict=True))
    wanted &= (start >= since) & (stop > start) & (steps >= 1)
    bounds, steps = np.array([start[wanted], stop[wanted]]), steps[wanted]
    seconds = bounds[1] - bounds[0]

    prefill_s = np.maximum(first - admitted, 1e-4)
    squares = (prompt**2 - (prompt - prefilled) ** 2) / prompts
    prefill_rates = np.array([chunks, prefilled, squares]) / prefill_s
    all_chunks, tokens, all_squares = _work_within(bounds, first - prefill_s, first, prefill_rates)

    sequences = rows["sequences"].astype(float)
    context = prompt + sequences * np.nan_to_num(output) / 2
    decode_rates = np.array([sequences, context])
    all_sequences, contexts = _work_within(bounds, first, ended, decode_rates) * steps / seconds
    return Intervals(
        seconds=seconds,
        steps=steps,
        mixed_steps=np.minimum(all_chunks, steps),
        prefill_tokens=tokens,
        prefill_squares=all_squares,
        sequences=all_sequences,
        context_tokens=contexts,
        front_end_tokens=front_end_tokens[wanted],
    )


def _work_within(bounds: Floats, begins: Floats, ends: Floats, rates: Floats) -> Floats:
    """The work done between each start and stop in `bounds`, for each row of `rates`.

    Each job runs at a steady rate from its begin to its end.
    """
    times = np.concatenate([begins, ends])
    order = np.argsort(times, kind="stable")
    times = times[order]
    total_rates = np.cumsum(np.concatenate([rates, -rates], axis=1)[:, order], axis=1)
    done = np.zeros_like(total_rates)
    done[:, 1:] = np.cumsum(total_rates[:, :-1] * np.diff(times), axis=1)
    done_by = np.array([np.interp(bounds, times, row) for row in done])
    return np.maximum(done_by[:, 1] - done_by[:, 0], 0)


def seconds_by_group(times: StepTimes, work: Intervals) -> Floats:
    """`StepTimes.step` and `front_end`, summed over each interval and split among `GROUPS`."""
    sequences = work.sequences / work.steps
    mixed_steps = np.maximum(work.mixed_steps, 1e-9)
    floor_s = times.step_s * work.steps
    tokens_s = times.prefill_token_s * work.prefill_tokens
    for steps, tokens in (
        (work.steps - work.mixed_steps, sequences),
        (work.mixed_steps, sequences + work.prefill_tokens / mixed_steps),
    ):
        reading = times.weights_s + times.experts_s * tokens / (tokens + times.experts_half_tokens)
        arithmetic = times.dense_token_s * tokens
        # Each gets the part of their hypotenuse that would grow with it.
        share = steps / np.maximum(np.hypot(reading, arithmetic), 1e-12)
        floor_s = floor_s + share * reading**2
        tokens_s = tokens_s + share * arithmetic**2

    mixed_contexts = work.context_tokens * work.mixed_steps / work.steps
    mixed_decodes_s = (times.context_token_s + times.mixed_context_token_s) * mixed_contexts
    longest = np.maximum(
        work.prefill_squares / np.maximum(2 * work.prefill_tokens, 1e-9),
        work.context_tokens / np.maximum(work.sequences, 1e-9),
    )
    squares_s = np.maximum(
        times.prefill_token_squared_s * work.prefill_squares,
        times.serial_token_s * longest * work.mixed_steps - mixed_decodes_s,
    )
    contexts_s = times.context_token_s * (work.context_tokens - mixed_contexts) + mixed_decodes_s
    sequences_s = times.decode_sequence_s * work.sequences
    prompts = work.front_end_tokens
    front_end_s = times.front_end_s * (prompts > 0) + times.front_end_token_s * prompts
    return np.column_stack([floor_s, tokens_s, squares_s, sequences_s, contexts_s, front_end_s])


def _fit_near(prior: StepTimes, intervals: Intervals) -> Fit:
    """The positive factors with the least relative error, with outliers discounted.

    The prior is first scaled to the intervals as a whole, so an engine ten times slower is learned
    from a handful of them. It then decides only what they leave open.
    """
    seconds = intervals.seconds
    terms = seconds_by_group(prior, intervals)
    scale = float(np.median(seconds / terms.sum(axis=1)))
    times = scaled = prior.scaled(scale)
    terms *= scale
    trust = np.sqrt(np.minimum(intervals.steps / FULLY_TRUSTED_STEPS, 1))
    factors, anchor = np.ones(len(GROUPS)), PRIOR_WEIGHT * np.eye(len(GROUPS))
    for iteration in range(ITERATIONS):
        if iteration:
            terms = seconds_by_group(times, intervals) / factors
        expected = terms @ factors
        weights = trust / np.hypot(1, np.log(seconds / expected) / TYPICAL_ERROR) / expected
        matrix = np.vstack([terms * weights[:, None], anchor])
        factors = nnls(matrix, np.concatenate([seconds * weights, anchor.diagonal()]))[0]
        factors = np.maximum(factors, SMALLEST_FACTOR)
        times = scaled_by_group(scaled, factors.tolist())
    fitted_s = seconds_by_group(times, intervals).sum(axis=1)
    return Fit(times, error=float(np.abs(np.log(seconds / fitted_s)).mean()))


def scaled_by_group(times: StepTimes, factors: Iterable[float]) -> StepTimes:
    """`factors` has one for each of `GROUPS`."""
    changes = {
        term: factor * getattr(times, term)
        for group, factor in zip(GROUPS, factors, strict=True)
        for term in group
    }
    return replace(times, **changes)
