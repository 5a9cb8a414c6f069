"""What a round concludes."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ewsjf_ray.scheduling.capacity import Capacity
from ewsjf_ray.scheduling.policy import Policy


class StepFlags(NamedTuple):
    """The vLLM flags that divide an engine's steps."""

    max_num_batched_tokens: int
    long_prefill_token_threshold: int

    @classmethod
    def of(cls, engine: Capacity) -> "StepFlags":
        return cls(engine.max_num_batched_tokens, engine.long_prefill_token_threshold)

    def as_vllm_args(self) -> dict[str, int]:
        return {name.replace("_", "-"): value for name, value in self._asdict().items()}


@dataclass(frozen=True, slots=True)
class FlagAdvice:
    """Flags on which far fewer requests would miss the SLO. Only a restart of vLLM sets them."""

    flags: StepFlags
    slo_missed: float
    slo_missed_with_flags: float
    compared_with: frozenset[StepFlags]
    """What the engines ran with. The advice lapses when that changes."""

    @property
    def summary(self) -> str:
        flags = " ".join(f"--{name} {value}" for name, value in self.flags.as_vllm_args().items())
        return (
            f"With vLLM's {flags}, a replay of recent traffic misses the SLO for "
            f"{self.slo_missed_with_flags:.1%} of requests, against {self.slo_missed:.1%} now."
        )

    def as_json(self) -> dict[str, Any]:
        return {
            "flags": self.flags.as_vllm_args(),
            "slo_missed": self.slo_missed,
            "slo_missed_with_flags": self.slo_missed_with_flags,
            "summary": self.summary,
        }


@dataclass(frozen=True, slots=True)
class Decision:
    reason: str
    winner: Policy | None = None
    """Set if it is to be promoted."""
    attainment_before: float | None = None
    """Of the live policy, on traffic that the search did not see. None without an SLO."""
    winner_attainment: float | None = None
    """On the same traffic."""
    flag_advice: FlagAdvice | None = None

    @property
    def attainment_after(self) -> float | None:
        """Of the policy that the round leaves in force."""
        return self.winner_attainment if self.winner else self.attainment_before

    def overruled(self, objection: object) -> "Decision":
        return replace(self, reason=f"{self.reason}, but {objection}", winner=None)
