"""A policy: every number that the tuner may set."""

from typing import Annotated, Literal

from pydantic import Field

from ewsjf_ray.scheduling.validation import Strict

MIN_WEIGHT = 1e-6
PUBLISHED_BUBBLE_WIDTH = 256


class Weight(Strict):
    """One weight of Eq. 1, as a line over a queue's mean prompt length."""

    slope: Annotated[float, Field(ge=-1e3, le=1e3)] = 0.0
    intercept: Annotated[float, Field(ge=0, le=1e6)] = 1.0

    def at(self, mean_length: float) -> float:
        return max(self.slope * mean_length + self.intercept, MIN_WEIGHT)


class Weights(Strict):
    base: Weight = Weight()
    urgency: Weight = Weight()
    fairness: Weight = Weight()


class Partitioning(Strict):
    scale: Literal["log", "linear"] = "log"
    """`linear` is Refine-and-Prune as published."""
    split_ratio: Annotated[float, Field(gt=1, le=1e3)] = 2.0
    """Eq. 2's alpha: a gap this many times the mean gap splits a cluster."""
    max_queues: Annotated[int, Field(ge=1, le=256)] = 32
    bubble_width: Annotated[int, Field(ge=2, le=10**9)] = 2
    """At least. On the log scale, a bubble is half as wide as its first request is long."""
    empty_seconds: Annotated[float, Field(gt=0)] = 120.0
    """A queue that none of the recent arrivals belongs in is removed once empty this long."""


class Admission(Strict):
    prefill_steps: Annotated[float, Field(ge=0.1, le=16)] = 1.0
    """Prompt tokens that one engine may have in prefill, in units of its step budget."""
    pace_s: Annotated[float, Field(gt=0, le=1e4)] | None = None
    """A time per output token. An engine takes no prefill, and no more replies, beyond it."""
    pace_hold_s: Annotated[float, Field(gt=0, le=1e6)] = 30.0
    """A request waits no longer than this for the pace, so an overload loses no throughput."""
    lane: bool = True
    short_tokens: Annotated[int, Field(ge=1, le=10**9)] = 1
    """Lanes up to this length give way to no others."""
    step_overhead: Annotated[float, Field(gt=0, le=10)] = 0.06
    """Prefills of one size run side by side until a step's overhead is this part of their time."""
    long_share: Annotated[float, Field(gt=0, le=1)] = 0.75
    """The part that a lane may hold of what longer lanes leave of a step."""
    kv_headroom: Annotated[float, Field(ge=0, le=0.5)] = 0.08
    """The most of the KV cache that the longest lane leaves to shorter ones."""


class Placement(Strict):
    by_length: bool = True
    patience: Annotated[float, Field(ge=0, le=1e3)] = 10.0
    """How long a request waits, in its own prefill times, before it slows shorter lanes."""
    prefix_affinity: bool = True
    affinity_weight: Annotated[float, Field(ge=0, le=1e3)] = 4.0
    """How many seconds of waiting it is worth to save one of prefill."""


class Cache(Strict):
    keep_warm: bool = True
    horizon_scale: Annotated[float, Field(gt=0, le=100)] = 1.0
    """Times the learned horizon."""
    rotation_boost: Annotated[float, Field(ge=1, le=100)] = 1.0
    """Times the guard's `rotation_share`, which a policy can raise but not lower."""


class Policy(Strict):
    weights: Weights = Weights()
    partitioning: Partitioning = Partitioning()
    admission: Admission = Admission()
    placement: Placement = Placement()
    cache: Cache = Cache()

    def as_published(self) -> "Policy":
        """The gate alone: what the paper describes, and what the baselines run under."""
        width = max(self.partitioning.bubble_width, PUBLISHED_BUBBLE_WIDTH)
        changes: dict[str, dict[str, object]] = {
            "partitioning": {"scale": "linear", "bubble_width": width},
            "admission": {"lane": False, "pace_s": None},
            "placement": {"by_length": False, "prefix_affinity": False},
            "cache": {"keep_warm": False},
        }
        parts = {part: getattr(self, part).model_copy(update=new) for part, new in changes.items()}
        return self.model_copy(update=parts)
