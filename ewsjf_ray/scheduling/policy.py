"""A policy: every number that the tuner may set."""

from typing import Annotated, Literal

from pydantic import Field

from ewsjf_ray.scheduling.retired import RetiredAdmission, RetiredPlacement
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


class Bidding(Strict):
    future_weight: Annotated[float, Field(ge=0, le=100)] = 0.15
    """What an expected miss of a request still to come counts for, against 1 for a running one."""
    margin: Annotated[float, Field(ge=0.1, le=1)] = 0.92
    """The part of each limit that the scheduler aims for, as its forecast is not exact."""
    late_bid: Annotated[float, Field(ge=0, le=1e3)] = 0.3
    """What a late request bids when it is halfway to overdue."""
    slowdown: Annotated[float, Field(ge=1, le=1e4)] = 10.0
    """With no SLO, a request's objective is this many times its time on an idle engine."""


class Admission(RetiredAdmission):
    step_overhead: Annotated[float, Field(gt=0, le=10)] = 0.06
    """Prefills of one size share a step only until a token costs no more than this part above what
    it would in a full step. Beyond that they would just delay each other."""
    kv_headroom: Annotated[float, Field(ge=0, le=0.5)] = 0.08
    """The part of an engine's memory and sequences that the largest requests leave to others."""


class Placement(RetiredPlacement):
    prefix_affinity: bool = True
    affinity_weight: Annotated[float, Field(ge=0, le=1e3)] = 8.0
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
    bidding: Bidding = Bidding()
    admission: Admission = Admission()
    placement: Placement = Placement()
    cache: Cache = Cache()

    def as_published(self) -> "Policy":
        """What the paper describes, and what the baselines run under."""
        width = max(self.partitioning.bubble_width, PUBLISHED_BUBBLE_WIDTH)
        changes: dict[str, dict[str, object]] = {
            "partitioning": {"scale": "linear", "bubble_width": width},
            "admission": {"kv_headroom": 0.0},
            "placement": {"prefix_affinity": False},
            "cache": {"keep_warm": False},
        }
        parts = {part: getattr(self, part).model_copy(update=new) for part, new in changes.items()}
        return self.model_copy(update=parts)
