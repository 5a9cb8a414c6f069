"""A running application as a round sees it: what it tells, and what may be asked of it."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ewsjf_ray.config import Settings
from ewsjf_ray.learning.reward import Measures, Yardstick
from ewsjf_ray.learning.sample import Sample
from ewsjf_ray.scheduling.backlog.queues import Span
from ewsjf_ray.scheduling.capacity import Capacity
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.scheduling.step_times import StepTimes
from ewsjf_ray.simulation.profile import Profile
from ewsjf_ray.tuning.decision import Decision


class ObservedEngine(NamedTuple):
    capacity: Capacity
    times: StepTimes
    """As the scheduler has learned them."""


@dataclass(frozen=True, slots=True)
class Observation:
    """One model's recent traffic, its engines, and the policy in force."""

    settings: Settings
    sample: Sample
    engines: list[ObservedEngine]
    profile: Profile
    """For what an engine does not tell, such as the size of a token in its cache."""
    policy: Policy
    version: int
    hold: str | None = None
    """Why no winner may be swapped in now."""
    spans: Sequence[Span] = ()

    @property
    def yardstick(self) -> Yardstick:
        times = typical_times(self.engines, self.profile)
        return Yardstick.of(times, self.sample.slo, self.spans, self.sample.rows["prompt_tokens"])


@dataclass(frozen=True, slots=True)
class TrialEnd:
    """How a live trial went."""

    measured: Measures
    requests: int
    regression: str | None = None


class Application(Protocol):
    """`promote` and `try_out` raise `SwapRefused` unless version `base` is still in force."""

    def only_round(self, state_dir: str) -> AbstractContextManager[None]:
        """Keeps other rounds out, or raises `SwapRefused` if one is running."""

    def observe(self, requests: int) -> Observation: ...

    def promote(self, policy: Policy, note: str, base: int, watch_s: float) -> None: ...

    def try_out(self, policy: Policy, base: int, seconds: float) -> TrialEnd:
        """Runs a live trial to its end."""

    def report(self, decision: Decision) -> None:
        """Puts the outcome of a round in the status."""


def typical_times(engines: Sequence[ObservedEngine], profile: Profile) -> StepTimes:
    """The step times of the engine of median speed, or the profile's while none is up."""
    ordered = sorted((engine.times for engine in engines), key=lambda times: times.idle_step_s)
    return ordered[len(ordered) // 2] if ordered else profile.times
