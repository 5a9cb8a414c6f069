"""Fits step times to measurements in which the work of every step is known."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

from ewsjf_ray.scheduling.step_times import StepTimes

SMALLEST_FACTOR = 1e-4
"""A term may shrink to this part of where it started, which in effect removes it."""
START_WEIGHT = 1e-3
"""Just enough to keep a term that the samples leave open where it started."""


class Work(NamedTuple):
    """The arguments of `StepTimes.step`."""

    prefill_tokens: float = 0
    prefill_squares: float = 0
    sequences: float = 0
    context_tokens: float = 0


class Sample(NamedTuple):
    """The time that some steps took together."""

    seconds: float
    steps: Sequence[Work]


def errors(times: StepTimes, samples: Sequence[Sample]) -> NDArray[np.float64]:
    """How far each sample's predicted time is above its measured one, as a part of that."""
    return np.array(
        [sum(times.step(*work) for work in steps) / seconds - 1 for seconds, steps in samples]
    )


def fit_times(samples: Sequence[Sample], start: StepTimes, terms: Sequence[str]) -> StepTimes:
    """Moves the named terms to the least relative error, so short steps count as much as long.

    `start` gives their proportions to begin with, and is first scaled to the samples as a whole.
    """
    if not samples or not all(0 < sample.seconds < np.inf for sample in samples):
        raise ValueError("step times are fitted to at least one sample, each with a time above 0")
    scale = 1 / float(np.median(1 + errors(start, samples)))
    initial = np.array([scale * getattr(start, term) for term in terms])

    def times_at(factors: NDArray[np.float64]) -> StepTimes:
        return replace(start, **dict(zip(terms, (factors * initial).tolist(), strict=True)))

    def residuals(factors: NDArray[np.float64]) -> NDArray[np.float64]:
        misses = np.log1p(errors(times_at(factors), samples))
        return np.concatenate([misses, START_WEIGHT * np.log(factors)])

    best = least_squares(
        residuals, np.ones(len(terms)), bounds=(SMALLEST_FACTOR, np.inf), ftol=1e-5
    )
    fitted = times_at(best.x)
    return replace(start, **{term: float(f"{getattr(fitted, term):.4g}") for term in terms})
