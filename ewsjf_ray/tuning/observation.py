"""What the queue manager tells a tuner: its traffic, its engines, and the policy in force."""

from collections.abc import Sequence
from dataclasses import dataclass

from ewsjf_ray.config import Settings
from ewsjf_ray.learning.reward import Measures, Yardstick
from ewsjf_ray.learning.sample import Sample
from ewsjf_ray.scheduling.backlog.queues import Span
from ewsjf_ray.scheduling.capacity import Capacity
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.scheduling.step_times import StepTimes
from ewsjf_ray.simulation.profile import Profile


@dataclass(frozen=True, slots=True)
class Observation:
    settings: Settings
    sample: Sample
    engines: list[Capacity]
    prior: Profile
    times: StepTimes
    policy: Policy
    version: int
    hold: str | None = None
    """Why no winner may be swapped in now."""
    spans: Sequence[Span] = ()

    @property
    def yardstick(self) -> Yardstick:
        return Yardstick.of(
            self.times, self.settings.slo, self.spans, self.sample.rows["prompt_tokens"]
        )


@dataclass(frozen=True, slots=True)
class TrialEnd:
    """How a live trial went."""

    measured: Measures
    requests: int
    regression: str | None = None
