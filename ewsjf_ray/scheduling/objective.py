"""The SLO, what it asks of one request, and whether that request met it."""

from enum import Enum, auto
from math import inf
from typing import Any, NamedTuple, Self

from pydantic import Field, field_validator, model_validator

from ewsjf_ray.scheduling.request import Priority, PriorityName, Request
from ewsjf_ray.scheduling.validation import Seconds, SecondsOrZero, Strict


class Objective(NamedTuple):
    """One request's limits, in seconds. Infinite where there is none."""

    ttft_s: float = inf
    tpot_s: float = inf


NO_OBJECTIVE = Objective()


class Ending(Enum):
    COMPLETED = auto()
    FAILED = auto()
    UNFINISHED = auto()
    """Its client left, or it still runs."""


def overshoot(objective: Objective, ttft_s: float, tpot_s: float, ending: Ending) -> float | None:
    """A request's time over its limit, for the worse of the two. Up to 1 it met its objective.

    `ttft_s` is its wait so far if it has no first token. None means that it does not count: it has
    no objective, or it was still in time when it was last seen.
    """
    if objective == NO_OBJECTIVE:
        return None
    if ending is Ending.FAILED:
        return inf
    late = ttft_s / objective.ttft_s if objective.ttft_s else inf
    if ending is Ending.UNFINISHED:
        return late if late > 1 else None
    return max(late, tpot_s / objective.tpot_s if objective.tpot_s else inf)


class SloLimits(Strict):
    """A request meets them if both its TTFT and its mean time per output token are within."""

    ttft: Seconds | None = None
    ttft_per_1k_tokens: SecondsOrZero | None = None
    tpot: Seconds | None = None

    @field_validator("ttft", "ttft_per_1k_tokens", "tpot", mode="before")
    @classmethod
    def _no_switch(cls, value: object) -> object:
        if isinstance(value, bool):
            raise ValueError("must be a duration such as 2s, or null")
        return value

    def ttft_limit(self, prompt_tokens: Any) -> Any:
        """Of one prompt, or of an array of them."""
        if not self.ttft_per_1k_tokens:
            return self.ttft or inf
        at_least_one = prompt_tokens + (prompt_tokens == 0)
        return (self.ttft or 0) + self.ttft_per_1k_tokens * at_least_one / 1000


class Slo(SloLimits):
    classes: dict[PriorityName, SloLimits] = Field(default_factory=dict)
    """Laid over the keys above. `batch` has no SLO unless it is named here."""

    @model_validator(mode="after")
    def _can_be_met(self) -> Self:
        for limits in map(self.of_class, Priority):
            if limits.ttft_per_1k_tokens == 0 and limits.ttft is None:
                raise ValueError("ttft_per_1k_tokens of 0, without ttft, allows no time at all")
        return self

    @property
    def is_set(self) -> bool:
        return any(self.objective(1, priority) != NO_OBJECTIVE for priority in Priority)

    def of_class(self, priority: Priority) -> SloLimits:
        own = self.classes.get(_NAMES[priority]) if self.classes else None
        if own is None:
            return _NO_LIMITS if priority is Priority.BATCH else self
        return self.model_copy(update={key: value for key, value in own if value is not None})

    def objective(self, prompt_tokens: int, priority: Priority = Priority.NORMAL) -> Objective:
        limits = self.of_class(priority)
        return Objective(limits.ttft_limit(prompt_tokens), limits.tpot or inf)

    def objective_of(self, request: Request) -> Objective:
        """What its gateway asks for, and for the rest what its class has."""
        ttft_s, tpot_s = self.objective(request.sizes.prompt_tokens, request.priority)
        return Objective(
            ttft_s if request.ttft_s is None else request.ttft_s,
            tpot_s if request.tpot_s is None else request.tpot_s,
        )


_NO_LIMITS = SloLimits()
_NAMES: tuple[PriorityName, ...] = ("interactive", "normal", "batch")
