"""A policy: every number that the tuner may set."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

MIN_WEIGHT = 1e-6


class Strict(BaseModel):
    """Immutable, and refuses unknown keys, NaN and infinity by name."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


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
    split_ratio: Annotated[float, Field(gt=1, le=1e3)] = 2.0
    """Eq. 2's alpha: a gap this many times the mean gap splits a cluster."""
    max_queues: Annotated[int, Field(ge=1, le=256)] = 32
    bubble_width: Annotated[int, Field(ge=2, le=10**9)] = 256
    empty_seconds: Annotated[float, Field(gt=0)] = 120.0
    """A queue that stays empty this long is removed."""


class Admission(Strict):
    prefill_steps: Annotated[float, Field(ge=0.1, le=16)] = 1.0
    """Prompt tokens that one engine may have in prefill, in units of its step budget."""
    short_tokens: Annotated[int, Field(ge=1, le=10**9)] = 512
    """A request with at most this many uncached prompt tokens is short."""
    lane: bool = True
    long_share: Annotated[float, Field(gt=0, le=1)] = 0.75
    """With the lane on, the part of the prefill budget that long requests may hold."""
    kv_headroom: Annotated[float, Field(ge=0, le=0.5)] = 0.03
    """With the lane on, the part of the KV cache that only short requests may take."""


class Placement(Strict):
    by_length: bool = True
    patience: Annotated[float, Field(ge=0, le=1e3)] = 6.0
    """How long a long request waits, in its own prefill times, before it may use an engine that
    is kept clear for short ones."""
    prefix_affinity: bool = True
    affinity_weight: Annotated[float, Field(ge=0, le=1e3)] = 4.0
    """How many tokens of waiting prefill one cached token is worth."""


class Policy(Strict):
    weights: Weights = Weights()
    partitioning: Partitioning = Partitioning()
    admission: Admission = Admission()
    placement: Placement = Placement()

    def without_levers(self) -> "Policy":
        """The gate alone: what the paper describes, and what the baselines run under."""
        levers_off = {"by_length": False, "prefix_affinity": False}
        return self.model_copy(
            update={
                "admission": self.admission.model_copy(update={"lane": False}),
                "placement": self.placement.model_copy(update=levers_off),
            }
        )
