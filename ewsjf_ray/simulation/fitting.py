"""Fits a profile's step model to measured times."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from ewsjf_ray.simulation.profile import Profile

COEFFICIENTS = (
    "step_s",
    "prefill_token_s",
    "prefill_token_squared_s",
    "decode_sequence_s",
    "context_token_s",
)
MIN_STEP_S = 1e-6


class Sample(NamedTuple):
    """The time that some steps took, and their work in total, in the order of `COEFFICIENTS`."""

    seconds: float
    steps: float = 1
    prefill_tokens: float = 0
    prefill_squares: float = 0
    decoding: float = 0
    context_tokens: float = 0


class Fit(NamedTuple):
    profile: Profile
    mean_error: float
    """Relative to the measured time."""
    worst_error: float


def fit_profile(
    samples: Sequence[Sample], base: Profile, fixed: Mapping[str, float] | None = None
) -> Fit:
    """Non-negative least squares on relative error, so that short steps count as much as long.

    `base` gives the name and the limits, and any coefficient that no sample exercises. `fixed`
    gives those that are known from elsewhere.
    """
    seconds, work = _columns(samples)
    known = dict(fixed or {})
    for name, column in zip(COEFFICIENTS, work.T, strict=True):
        if not column.any():
            known.setdefault(name, getattr(base, name))
    values = np.array([known.get(name, 0.0) for name in COEFFICIENTS])
    free = np.array([name not in known for name in COEFFICIENTS])
    if free.any():
        relative = work[:, free] / seconds[:, None]
        scale = np.linalg.norm(relative, axis=0)
        values[free] = nnls(relative / scale, 1 - work @ values / seconds)[0] / scale
    values[0] = max(values[0], MIN_STEP_S)
    fitted = {name: float(f"{v:.4g}") for name, v in zip(COEFFICIENTS, values, strict=True)}
    return check_profile(samples, base.model_copy(update=fitted))


def check_profile(samples: Sequence[Sample], profile: Profile) -> Fit:
    seconds, work = _columns(samples)
    errors = np.abs(work @ [getattr(profile, name) for name in COEFFICIENTS] / seconds - 1)
    return Fit(profile, float(errors.mean()), float(errors.max()))


def _columns(samples: Sequence[Sample]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    table = np.array(samples, np.float64)
    if not len(table) or not np.isfinite(table).all() or (table[:, 0] <= 0).any():
        raise ValueError("a profile is fitted to at least one sample, each with a time above 0")
    return table[:, 0], table[:, 1:]
