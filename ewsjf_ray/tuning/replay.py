"""Recorded traffic on a model of the engines, ready to run under any policy."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ewsjf_ray.config import RewardSettings, Slo
from ewsjf_ray.learning.partition import refine_and_prune
from ewsjf_ray.learning.reward import Measures, Yardstick, measure
from ewsjf_ray.scheduling.policy import Partitioning, Policy
from ewsjf_ray.simulation.setup import Result, Setup
from ewsjf_ray.simulation.simulator import simulate
from ewsjf_ray.tuning.edits import with_values
from ewsjf_ray.workloads.trace import Trace
from ewsjf_ray.workloads.transforms import at_once, select

SEARCH_SHARE = 0.6
WARM_UP_SHARE = 0.1
SATURATION_REQUESTS = 1500


@dataclass(frozen=True)
class Replay:
    trace: Trace
    setup: Setup
    slo: Slo = field(default_factory=Slo)
    warm_up: int = 0
    """The first requests only fill the engines and teach the scheduler, and are not judged."""

    def __len__(self) -> int:
        return len(self.trace.requests)

    @cached_property
    def yardstick(self) -> Yardstick:
        """With the default policy's queues, so that no trial can choose how it is judged."""
        prompts = np.array([request.prompt_tokens for request in self.trace.requests])
        spans = refine_and_prune(prompts, Partitioning())
        return Yardstick.of(self.setup.profile.times, self.slo, spans, prompts)

    @property
    def judged(self) -> NDArray[np.bool_]:
        return np.arange(len(self)) >= self.warm_up

    @property
    def has_sessions(self) -> bool:
        return any(request.after for request in self.trace.requests)

    def run(self, policy: Policy) -> Result:
        return simulate(self.trace, replace(self.setup, policy=policy))

    def measure(self, policy: Policy) -> Measures:
        result = self.run(policy)
        met = self.yardstick.experience(result.timings, self.judged)
        return measure(met, result.spans, np.asarray(result.lengths))

    def terms(self, lambdas: RewardSettings, policy: Policy) -> dict[str, float]:
        return self.measure(policy).terms(lambdas)

    def saturated_rate(self, policy: Policy) -> float:
        """Requests started each second when all wait at once. Traffic below saturation cannot
        show that a policy has given this away."""
        # Pacing ends once a backlog is older than its hold. Turns that wait for replies never age.
        if not self.has_sessions:
            policy = with_values(policy, [("admission.pace_s", None)])
        burst = Replay(at_once(self.part(-SATURATION_REQUESTS, None).trace), self.setup)
        started_at = burst.run(policy).timings.first_token_at
        # The longest session sets the end of a closed loop, whatever the engines could do.
        share = 0.75 if self.has_sessions else 1.0
        return share * len(burst) / float(np.quantile(started_at, share))

    def part(self, start: int | None, stop: int | None, warm_up: int = 0) -> "Replay":
        trace = select(self.trace, range(len(self))[start:stop])
        return Replay(trace, self.setup, self.slo, warm_up)

    def latest(self, engine_s: float) -> "Replay":
        """The newest requests that take this much engine time."""
        times, spent, count = self.setup.profile.times, 0.0, 0
        for request in reversed(self.trace.requests):
            prompt = request.prompt_tokens // request.prompts
            cached = request.cached_tokens or (prompt if request.after else 0)
            spent += request.prompts * times.prefill(min(cached, prompt), prompt)
            spent += request.sequences * request.output_tokens * times.reply_token(prompt)
            count += 1
            if spent >= engine_s:
                break
        return self.part(-count, None)

    def split(self) -> tuple["Replay", "Replay"]:
        """The older requests for the search, and the newest to check its winner on."""
        at, warm_up = round(SEARCH_SHARE * len(self)), round(WARM_UP_SHARE * len(self))
        return self.part(None, at, warm_up // 2), self.part(at - warm_up, None, warm_up)

    def slowed(self, factor: float) -> "Replay":
        profile = self.setup.profile
        return replace(
            self,
            setup=replace(self.setup, profile=profile.changed(times=profile.times.scaled(factor))),
        )


def as_recorded(trace: Trace, setup: Setup) -> Trace:
    """Users who go on for ever become the turns that they would send, as a Router records them."""
    if not trace.measured_s:
        return trace
    result = simulate(replace(trace, warm_up_s=0.0), setup)
    rows, arrived_at = list(trace.requests), result.timings.arrived_at
    for index, at in zip(result.rows.tolist(), arrived_at.tolist(), strict=True):
        rows[index] = rows[index]._replace(arrived_at=at)
    order = result.rows[np.argsort(arrived_at, kind="stable")]
    return select(Trace(rows, trace.block_tokens), order.tolist())
