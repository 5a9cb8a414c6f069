"""Fits C_prefill to the times that engines took."""

import numpy as np

from ewsjf_ray.learning.regression import fit_near_prior
from ewsjf_ray.learning.sample import Rows
from ewsjf_ray.scheduling.cost import PrefillCost

MIN_MEASUREMENTS = 4


def fit_prefill_cost(rows: Rows, prior: PrefillCost) -> PrefillCost | None:
    """None while there is too little to go by.

    A stream is timed from admission to its first token. Any other call shows only its end, so
    the time of each later token is fitted alongside and set aside.
    """
    streamed = rows["streamed"]
    seconds = np.where(streamed, rows["first_token_at"], rows["ended_at"]) - rows["admitted_at"]
    later_tokens = np.where(streamed, 0, np.maximum(rows["output_tokens"] - 1, 0))
    usable = (seconds > 0) & np.isfinite(later_tokens)
    if usable.sum() < MIN_MEASUREMENTS:
        return None
    rows, seconds, later_tokens = rows[usable], seconds[usable], later_tokens[usable]

    b = rows["prefilled"].astype(float)
    # Of the prefill that the engine held already, about half is still to do.
    ahead = rows["contention"] / 2
    features = np.column_stack([np.ones(len(b)), b + ahead, b * b, later_tokens])
    own = prior.c0 + prior.c1 * b
    own_share = own / (own + 2 * prior.c1 * ahead + prior.c0 * later_tokens)
    coefficients = (prior.c0, prior.c1, prior.c2, prior.c0)
    c0, c1, c2, _ = fit_near_prior(features, seconds, coefficients, own_share).tolist()
    return PrefillCost(c0, c1, c2)
