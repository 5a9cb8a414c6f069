"""The paper's online mode: small moves of the queues' bounds towards the latest lengths."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ewsjf_ray.scheduling.backlog.queues import Span

MAX_STEP = 0.1
"""How far one adjustment moves a bound or a mean, as a part of its value."""
MIN_EVIDENCE = 8
MIN_DRIFT = 0.05
STANDARD_ERRORS = 4

Lengths = NDArray[np.int64]


def nearest_queue(spans: Sequence[Span], lengths: Lengths) -> NDArray[np.intp]:
    return np.searchsorted(_borders(spans), lengths, side="right")


def strays(spans: Sequence[Span], lengths: Lengths) -> NDArray[np.bool_]:
    """The lengths that are more than one step away from every queue. Bubbles take those."""
    if not spans:
        return np.ones(len(lengths), bool)
    low, high, _ = np.array(spans)[nearest_queue(spans, lengths)].T
    return (lengths < low * (1 - MAX_STEP)) | (lengths > high * (1 + MAX_STEP))


def adjust(spans: Sequence[Span], lengths: Lengths) -> list[Span]:
    """A queue moves only on evidence beyond chance, so steady traffic leaves it alone."""
    limits = [0, *_borders(spans), np.iinfo(np.int64).max]
    lengths = lengths[~strays(spans, lengths)]
    queue_of = nearest_queue(spans, lengths)
    adjusted = []
    for index, span in enumerate(spans):
        members = lengths[queue_of == index]
        if _has_drifted(span, members):
            low = max(round(_step(span.min_len, members.min())), limits[index])
            high = min(round(_step(span.max_len, members.max() + 1)), limits[index + 1])
            high = max(high, low + 1)
            mean = min(max(_step(span.mean_length, members.mean()), low), high - 1)
            span = Span(low, high, float(mean))
        adjusted.append(span)
    return adjusted


def _borders(spans: Sequence[Span]) -> list[int]:
    """Midway across each gap."""
    return [(spans[at].max_len + spans[at + 1].min_len) // 2 for at in range(len(spans) - 1)]


def _has_drifted(span: Span, members: Lengths) -> bool:
    if len(members) < MIN_EVIDENCE:
        return False
    outside = np.count_nonzero((members < span.min_len) | (members >= span.max_len))
    if outside >= max(MIN_EVIDENCE, MIN_DRIFT * len(members)):
        return True
    chance = STANDARD_ERRORS * members.std() / np.sqrt(len(members))
    return bool(abs(members.mean() - span.mean_length) > max(chance, MIN_DRIFT * span.mean_length))


def _step(value: float, target: float) -> float:
    reach = max(MAX_STEP * value, 1)
    return float(min(max(target, value - reach), value + reach))
