"""Eq. 5, with each term scaled to [0, 1]."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, log
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ewsjf_ray.config import RewardSettings, Slo
from ewsjf_ray.learning.adjust import Lengths, nearest_queue
from ewsjf_ray.learning.slo import overshoot, smooth_misses
from ewsjf_ray.learning.timings import Timings
from ewsjf_ray.scheduling.backlog.queues import Span
from ewsjf_ray.scheduling.cost import PrefillCost

SHORT_SLOWDOWN, LONG_SLOWDOWN = 10, 30
"""A class's penalty is 1/2 at this many times an idle engine's TTFT. For the mixed workload on
Llama-2-13B and an A100, that is about 0.4 s and 11 s."""
BACKLOG_SHARE = 0.2
"""The throughput penalty is 1/2 when this part of the offered prompt tokens is left unserved."""
TAIL = 0.05
MOST_QUEUES = 256
SLO_WEIGHT = 0.9
"""The rest keeps a search from abandoning requests that have missed anyway."""


class Experience(NamedTuple):
    """What users met, and the penalty for it."""

    short_s: float
    """Midway between the short requests' mean TTFT and the mean of their worst 5%."""
    long_s: float
    """The mean of the long requests' worst 5%, which is steadier than a percentile."""
    short_penalty: float
    long_penalty: float
    throughput_penalty: float
    slo_penalty: float | None = None
    """The smooth part of the requests that miss the SLO. This and the next are None without one."""
    slo_missed: float | None = None
    slo_missed_long: float | None = None

    @property
    def penalty(self) -> float:
        guarded = (self.long_penalty + self.throughput_penalty) / 2
        if self.slo_penalty is None:
            return (self.short_penalty + guarded) / 2
        return SLO_WEIGHT * self.slo_penalty + (1 - SLO_WEIGHT) * guarded


@dataclass(frozen=True, slots=True)
class Measures:
    """The terms of Eq. 5, before they are weighed."""

    compactness: float
    balance: float
    proliferation: float
    experience: Experience

    def reward(self, lambdas: RewardSettings) -> float:
        return (
            lambdas.compactness * self.compactness
            + lambdas.balance * self.balance
            - lambdas.proliferation * self.proliferation
            - lambdas.user * self.experience.penalty
        )

    def terms(self, lambdas: RewardSettings) -> dict[str, float]:
        return {
            "reward": self.reward(lambdas),
            "compactness": self.compactness,
            "balance": self.balance,
            "proliferation": self.proliferation,
            "user": self.experience.penalty,
            **{k: v for k, v in self.experience._asdict().items() if v is not None},
        }


def measure(met: Experience, spans: Sequence[Span], lengths: Lengths) -> Measures:
    queue_of = nearest_queue(spans, lengths)
    proliferation = min(len(spans) / MOST_QUEUES, 1.0)
    return Measures(
        _compactness(queue_of, lengths), _balance(queue_of, len(spans)), proliferation, met
    )


@dataclass(frozen=True, slots=True)
class Objective:
    """What the user term is measured against."""

    cost: PrefillCost
    slo: Slo
    short_tokens: float

    @classmethod
    def of(
        cls, cost: PrefillCost, slo: Slo, spans: Sequence[Span], prompts: Lengths
    ) -> "Objective":
        """Short are the queues up to the one that holds the median prompt."""
        median = float(np.median(prompts)) if len(prompts) else 0.0
        ends = (span.max_len - 1 for span in spans if span.min_len <= median < span.max_len)
        end = next(ends, median)
        return cls(cost, slo, end if len(prompts) and end < prompts.max() else median)

    def experience(self, timings: Timings, chosen: NDArray[np.bool_] | None = None) -> Experience:
        """Of the chosen requests, or of all."""
        chosen = np.ones(len(timings.arrived_at), np.bool_) if chosen is None else chosen
        if not chosen.any():
            return Experience(0.0, 0.0, 0.0, 0.0, 0.0, *[0.0 if self.slo.is_set else None] * 3)
        cost, prompts, ttft = self.cost, timings.prompt_tokens[chosen], timings.ttft[chosen]
        short = prompts <= self.short_tokens

        short_s = long_s = short_penalty = long_penalty = 0.0
        if short.any():
            short_s = (float(ttft[short].mean()) + _tail(ttft[short])) / 2
            short_penalty = _scaled(short_s, SHORT_SLOWDOWN * cost(prompts[short].mean()))
        if not short.all():
            long_s = _tail(ttft[~short])
            typical = float(np.average(prompts[~short], weights=prompts[~short]))
            long_penalty = _scaled(long_s, LONG_SLOWDOWN * cost(typical))
        lost = prompts[_left_behind(timings, cost)[chosen]].sum() / max(prompts.sum(), 1)
        met = Experience(short_s, long_s, short_penalty, long_penalty, _scaled(lost, BACKLOG_SHARE))
        if not self.slo.is_set:
            return met
        overshoots = overshoot(self.slo, timings)[chosen]
        return met._replace(
            slo_penalty=smooth_misses(overshoots),
            slo_missed=float(np.mean(overshoots > 1)),
            slo_missed_long=int(np.sum(overshoots[~short] > 1)) / max(int(np.sum(~short)), 1),
        )


def _left_behind(timings: Timings, cost: PrefillCost) -> NDArray[np.bool_]:
    """Still unserved at the last arrival. The latest are excused: theirs is only latency."""
    start, end = timings.arrived_at.min(), timings.arrived_at.max()
    excused = min(LONG_SLOWDOWN * cost(timings.prompt_tokens.mean()), (end - start) / 4)
    return (timings.first_token_at >= end) & (timings.arrived_at < end - excused)


def _tail(seconds: NDArray[np.float64]) -> float:
    return float(np.sort(seconds)[-ceil(TAIL * len(seconds)) :].mean())


def _scaled(value: float, half_at: float) -> float:
    return float(value / (value + half_at))


def _compactness(queue_of: NDArray[np.intp], lengths: Lengths) -> float:
    """The part of the variance in log length that the queues explain."""
    sizes = np.log1p(lengths)
    if not len(sizes) or sizes.min() == sizes.max():
        return 1.0
    means = np.bincount(queue_of, sizes) / np.maximum(np.bincount(queue_of), 1)
    return float(np.clip(1 - np.mean((sizes - means[queue_of]) ** 2) / sizes.var(), 0, 1))


def _balance(queue_of: NDArray[np.intp], queues: int) -> float:
    """The entropy of the requests over the queues, against an even spread."""
    if queues <= 1 or not len(queue_of):
        return 1.0
    shares = np.unique(queue_of, return_counts=True)[1] / len(queue_of)
    return float(-(shares * np.log(shares)).sum() / log(queues))
