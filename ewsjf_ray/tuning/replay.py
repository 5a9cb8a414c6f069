"""Recorded traffic on a model of the engines, ready to run under any policy."""

from dataclasses import dataclass, replace

import numpy as np

from ewsjf_ray.config import RewardSettings
from ewsjf_ray.learning.reward import Measures, experience, measure
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.simulation.fitting import COEFFICIENTS
from ewsjf_ray.simulation.setup import Result, Setup
from ewsjf_ray.simulation.simulator import simulate
from ewsjf_ray.workloads.trace import Trace
from ewsjf_ray.workloads.transforms import at_once

SEARCH_SHARE = 0.6
SATURATION_REQUESTS = 1500


@dataclass(frozen=True, slots=True)
class Replay:
    trace: Trace
    setup: Setup

    def __len__(self) -> int:
        return len(self.trace.requests)

    def run(self, policy: Policy) -> Result:
        return simulate(self.trace, replace(self.setup, policy=policy))

    def measure(self, policy: Policy) -> Measures:
        result = self.run(policy)
        met = experience(result.timings, self.setup.profile.prefill_cost())
        return measure(met, result.spans, np.asarray(result.lengths))

    def terms(self, lambdas: RewardSettings, policy: Policy) -> dict[str, float]:
        return self.measure(policy).terms(lambdas)

    def saturated_rate(self, policy: Policy) -> float:
        """Requests started each second when all wait at once. Traffic below saturation cannot
        show that a policy has given this away."""
        burst = Replay(at_once(self.part(-SATURATION_REQUESTS, None).trace), self.setup)
        return len(burst) / float(burst.run(policy).timings.first_token_at.max())

    def part(self, start: int | None, stop: int | None) -> "Replay":
        return Replay(replace(self.trace, requests=self.trace.requests[start:stop]), self.setup)

    def split(self) -> tuple["Replay", "Replay"]:
        """The older requests for the search, and the newest to check its winner on."""
        at = round(SEARCH_SHARE * len(self))
        return self.part(None, at), self.part(at, None)

    def slowed(self, factor: float) -> "Replay":
        profile = self.setup.profile
        slower = {name: factor * getattr(profile, name) for name in COEFFICIENTS}
        return Replay(self.trace, replace(self.setup, profile=profile.model_copy(update=slower)))
