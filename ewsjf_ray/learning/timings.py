"""What happened to a set of requests, as seen by the monitor, the simulator or the load client."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ewsjf_ray.scheduling.request import Priority
from ewsjf_ray.workloads.trace import TraceRequest

SHORT_TOKENS = 512
"""Reports call a prompt short up to this length, whatever the policy under test calls short."""


@dataclass(frozen=True, slots=True)
class Latency:
    """Seconds. All but `count` are None where no request was measured."""

    count: int
    mean: float | None = None
    p50: float | None = None
    p99: float | None = None
    max: float | None = None

    @classmethod
    def of(cls, seconds: NDArray[np.float64]) -> "Latency":
        seconds = seconds[np.isfinite(seconds)]
        if not len(seconds):
            return cls(0)
        p50, p99 = np.percentile(seconds, [50, 99]).tolist()
        return cls(len(seconds), float(seconds.mean()), p50, p99, float(seconds.max()))


@dataclass(frozen=True, slots=True)
class Summary:
    requests: int
    completed: int
    seconds: float
    """From the first arrival to the last token, or a closed loop's measured time."""
    requests_per_s: float
    output_tokens_per_s: float
    ttft: Latency
    short_ttft: Latency
    long_ttft: Latency
    time_per_token: Latency
    shorter_half_ttft: Latency
    """Of prompts up to the median length, whatever that is."""
    longer_half_ttft: Latency
    cached_share: float | None
    """Of the prompt tokens, where the engines tell."""


@dataclass(frozen=True, slots=True)
class Timings:
    """One entry for each request. A time is NaN where the request never got that far."""

    prompt_tokens: NDArray[np.int64]
    output_tokens: NDArray[np.int64]
    arrived_at: NDArray[np.float64]
    first_token_at: NDArray[np.float64]
    finished_at: NDArray[np.float64]
    seconds: float | None = None
    """How long a closed loop was measured for."""
    cached_share: float | None = None
    failed: NDArray[np.bool_] | None = None
    """One with no first token has failed too, whatever this says."""
    priority: NDArray[np.int8] | None = None
    """Left out, every request is of the normal class."""
    slo_ttft_s: NDArray[np.float64] | None = None
    slo_tpot_s: NDArray[np.float64] | None = None
    """Both from the caller's gateway, and NaN where it gave none."""

    @property
    def ttft(self) -> NDArray[np.float64]:
        return self.first_token_at - self.arrived_at

    @property
    def time_per_token(self) -> NDArray[np.float64]:
        """After the first. NaN where there is none."""
        later_tokens = np.where(self.output_tokens > 1, self.output_tokens - 1, np.nan)
        return (self.finished_at - self.first_token_at) / later_tokens

    @property
    def shorter_half(self) -> NDArray[np.bool_]:
        prompts = self.prompt_tokens
        return prompts <= (np.median(prompts) if len(prompts) else 0)

    def in_class(self, priority: Priority) -> NDArray[np.bool_]:
        if self.priority is None:
            return np.full(len(self.arrived_at), priority is Priority.NORMAL)
        return self.priority == priority

    def only(self, kept: NDArray[np.bool_]) -> "Timings":
        values = ((field.name, getattr(self, field.name)) for field in fields(self))
        columns: dict[str, Any] = {
            name: value[kept] for name, value in values if isinstance(value, np.ndarray)
        }
        return replace(self, **columns)

    def summary(self, short_tokens: int = SHORT_TOKENS) -> Summary:
        done = np.isfinite(self.finished_at)
        completed = int(done.sum())
        seconds = float(self.finished_at[done].max() - self.arrived_at.min()) if completed else 0.0
        seconds = self.seconds or seconds
        short = self.prompt_tokens <= short_tokens
        return Summary(
            requests=len(done),
            completed=completed,
            seconds=seconds,
            requests_per_s=completed / seconds if seconds else 0.0,
            output_tokens_per_s=int(self.output_tokens[done].sum()) / seconds if seconds else 0.0,
            ttft=Latency.of(self.ttft),
            short_ttft=Latency.of(self.ttft[short]),
            long_ttft=Latency.of(self.ttft[~short]),
            time_per_token=Latency.of(self.time_per_token),
            shorter_half_ttft=Latency.of(self.ttft[self.shorter_half]),
            longer_half_ttft=Latency.of(self.ttft[~self.shorter_half]),
            cached_share=self.cached_share,
        )


def objective_columns(requests: Sequence[TraceRequest]) -> dict[str, Any]:
    """The fields of `Timings` that say what each of these requests asked for."""
    return {
        "priority": np.array([request.priority for request in requests], np.int8),
        "slo_ttft_s": np.array([request.slo_ttft_s for request in requests], np.float64),
        "slo_tpot_s": np.array([request.slo_tpot_s for request in requests], np.float64),
    }


def cached_share(prompt_tokens: NDArray[np.int64], cached: NDArray[np.float64]) -> float | None:
    """`cached` is NaN where it is not known."""
    known = prompt_tokens[np.isfinite(cached)].sum()
    return float(np.nansum(cached) / known) if known else None
