"""Eq. 1."""

from math import log

from ewsjf_ray.scheduling.policy import Weights


def queue_weights(weights: Weights, mean_length: float) -> tuple[float, float, float]:
    """The paper's meta-policy: (w_base, w_urgency, w_fairness) for one queue."""
    return (
        weights.base.at(mean_length),
        weights.urgency.at(mean_length),
        weights.fairness.at(mean_length),
    )


def score(
    b: int, waited: float, queue_index: int, w: tuple[float, float, float], c_prefill: float
) -> float:
    """`queue_index` starts at 1 for the shortest queue: at 0 it would score zero for ever."""
    w_base, w_urgency, w_fairness = w
    qf = queue_index / (b + 1)
    cs = waited / c_prefill
    return qf * (w_base + w_urgency * cs + w_fairness * log(b + 1))
