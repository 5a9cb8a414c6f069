"""Fits a linear timing model to live measurements, which are few at first and always noisy."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import nnls

PRIOR_WEIGHT = 0.1
"""Against 1 for each measurement, as relative errors."""
TYPICAL_ERROR = 0.2
REWEIGHTINGS = 3


def fit_near_prior(
    features: NDArray[np.float64],
    seconds: NDArray[np.float64],
    prior: ArrayLike,
    trust: NDArray[np.float64] | float = 1.0,
) -> NDArray[np.float64]:
    """Non-negative coefficients with the least relative error, outliers discounted.

    The prior is first scaled to the measurements as a whole, so an engine ten times slower is
    learned from a handful of them. It then decides only what they leave open.
    """
    terms = features * np.asarray(prior)
    trust = np.broadcast_to(trust, seconds.shape)
    ratios = seconds / terms.sum(axis=1)
    scale = float(np.quantile(ratios, 0.5, weights=trust, method="inverted_cdf"))
    terms *= scale

    factors = np.ones(terms.shape[1])
    anchor = PRIOR_WEIGHT * np.eye(len(factors))
    for _ in range(REWEIGHTINGS):
        expected = terms @ factors
        weights = trust / np.hypot(1, np.log(seconds / expected) / TYPICAL_ERROR) / expected
        matrix = np.vstack([terms * weights[:, None], anchor])
        factors, _ = nnls(matrix, np.concatenate([seconds * weights, anchor.diagonal()]))
        factors = np.maximum(factors, 1e-2)
    return factors * scale * np.asarray(prior)
