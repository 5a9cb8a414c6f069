"""Eq. 5, with each term scaled to [0, 1]."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, log
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ewsjf_ray.config import RewardSettings, Slo
from ewsjf_ray.learning.adjust import Lengths, nearest_queue
from ewsjf_ray.learning.slo import has_objective, overshoots, smooth_misses
from ewsjf_ray.learning.timings import Timings
from ewsjf_ray.scheduling.backlog.queues import Span
from ewsjf_ray.scheduling.request import Priority
from ewsjf_ray.scheduling.step_times import StepTimes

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

    short_s: float = 0.0
    """Midway between the short requests' mean TTFT and the mean of their worst 5%."""
    long_s: float = 0.0
    """The mean of the long requests' worst 5%, which is steadier than a percentile."""
    short_penalty: float = 0.0
    long_penalty: float = 0.0
    throughput_penalty: float = 0.0
    slo_share: float = 0.0
    """The part of the requests that have an objective. The fields below are of those alone."""
    slo_requests: int = 0
    """How many are known to have met it or missed it."""
    slo_penalty: float = 0.0
    """A smooth `slo_missed`."""
    slo_missed: float = 0.0
    slo_missed_long: float = 0.0

    @property
    def attainment(self) -> float | None:
        return 1 - self.slo_missed if self.slo_requests else None

    @property
    def penalty(self) -> float:
        """Eq. 5's U: misses for the requests that have an objective, and latency for the rest."""
        guarded = (self.long_penalty + self.throughput_penalty) / 2
        with_objective = SLO_WEIGHT * self.slo_penalty + (1 - SLO_WEIGHT) * guarded
        without = (self.short_penalty + guarded) / 2
        return self.slo_share * with_objective + (1 - self.slo_share) * without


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
        """The reward and all that it is made of, by name."""
        met = self.experience._asdict()
        if not self.experience.slo_share:
            met = {name: value for name, value in met.items() if not name.startswith("slo_")}
        return {
            "reward": self.reward(lambdas),
            "compactness": self.compactness,
            "balance": self.balance,
            "proliferation": self.proliferation,
            "user": self.experience.penalty,
            **met,
        }


def measure(met: Experience, spans: Sequence[Span], lengths: Lengths) -> Measures:
    queue_of = nearest_queue(spans, lengths)
    proliferation = min(len(spans) / MOST_QUEUES, 1.0)
    return Measures(
        _compactness(queue_of, lengths), _balance(queue_of, len(spans)), proliferation, met
    )


@dataclass(frozen=True, slots=True)
class Yardstick:
    """What the user term is measured against."""

    times: StepTimes
    slo: Slo
    short_tokens: float

    @classmethod
    def of(cls, times: StepTimes, slo: Slo, spans: Sequence[Span], prompts: Lengths) -> "Yardstick":
        """Calls a prompt short if it is in the queue of the median prompt, or a shorter one."""
        if not len(prompts):
            return cls(times, slo, 0)
        median = float(np.median(prompts))
        ends = (span.max_len - 1 for span in spans if span.min_len <= median < span.max_len)
        end = next(ends, median)
        return cls(times, slo, end if end < prompts.max() else median)

    def experience(self, timings: Timings, chosen: NDArray[np.bool_] | None = None) -> Experience:
        """What the chosen requests met, or all. Batch work counts only if it has an objective."""
        promised = has_objective(self.slo, timings)
        counted = promised | ~timings.in_class(Priority.BATCH)
        if chosen is not None:
            counted &= chosen
        if not counted.any():
            return Experience()
        prompts, ttft = timings.prompt_tokens[counted], timings.ttft[counted]
        short = prompts <= self.short_tokens

        short_s = long_s = short_penalty = long_penalty = 0.0
        if short.any():
            short_s = (float(ttft[short].mean()) + _tail(ttft[short])) / 2
            short_penalty = _scaled(
                short_s, SHORT_SLOWDOWN * _idle_ttft(self.times, prompts[short].mean())
            )
        if not short.all():
            long_s = _tail(ttft[~short])
            typical = float(np.average(prompts[~short], weights=prompts[~short]))
            long_penalty = _scaled(long_s, LONG_SLOWDOWN * _idle_ttft(self.times, typical))
        unserved = prompts[_left_behind(timings, self.times)[counted]].sum() / max(prompts.sum(), 1)
        ratios = overshoots(self.slo, timings)[counted]
        return Experience(
            short_s=short_s,
            long_s=long_s,
            short_penalty=short_penalty,
            long_penalty=long_penalty,
            throughput_penalty=_scaled(unserved, BACKLOG_SHARE),
            slo_share=float(promised[counted].mean()),
            slo_requests=int(np.sum(~np.isnan(ratios))),
            slo_penalty=smooth_misses(ratios),
            slo_missed=_missed(ratios),
            slo_missed_long=_missed(ratios[~short]),
        )


def _idle_ttft(times: StepTimes, prompt_tokens: float) -> float:
    return times.idle_step_s + times.prefill(0, prompt_tokens)


def _missed(ratios: NDArray[np.float64]) -> float:
    return int(np.sum(ratios > 1)) / max(int(np.sum(~np.isnan(ratios))), 1)


def _left_behind(timings: Timings, times: StepTimes) -> NDArray[np.bool_]:
    """The requests still unserved at the last arrival, but for those that have only just come."""
    start, end = timings.arrived_at.min(), timings.arrived_at.max()
    excused = min(
        LONG_SLOWDOWN * _idle_ttft(times, timings.prompt_tokens.mean()), (end - start) / 4
    )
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
