"""Recorded traffic on a model of the engines, ready to run under any policy."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ewsjf_ray.config import RewardSettings
from ewsjf_ray.learning.partition import refine_and_prune
from ewsjf_ray.learning.reward import Experience, Yardstick, measure
from ewsjf_ray.scheduling.capacity import Capacity
from ewsjf_ray.scheduling.policy import Partitioning, Policy
from ewsjf_ray.simulation.engine import Flags
from ewsjf_ray.simulation.profile import Profile
from ewsjf_ray.simulation.setup import Result, Setup
from ewsjf_ray.simulation.simulator import simulate
from ewsjf_ray.tuning.application import Observation, ObservedEngine, typical_times
from ewsjf_ray.tuning.decision import StepFlags
from ewsjf_ray.workloads.trace import Trace
from ewsjf_ray.workloads.transforms import at_once, clip, select

SEARCH_SHARE = 0.6
WARM_UP_SHARE = 0.1
SATURATION_REQUESTS = 1000

ModelledEngine = tuple[Profile, Flags]


@dataclass(frozen=True)
class Replay:
    trace: Trace
    setup: Setup
    warm_up: int = 0
    """The first requests only fill the engines and teach the scheduler, and are not judged."""

    def __len__(self) -> int:
        return len(self.trace.requests)

    @cached_property
    def yardstick(self) -> Yardstick:
        """Made with the default policy's queues, so that no trial can choose how it is judged."""
        prompts = np.array([request.prompt_tokens for request in self.trace.requests])
        spans = refine_and_prune(prompts, Partitioning())
        return Yardstick.of(self.setup.profile.times, self.setup.slo, spans, prompts)

    @property
    def judged(self) -> NDArray[np.bool_]:
        return np.arange(len(self)) >= self.warm_up

    @property
    def capacities(self) -> list[Capacity]:
        return [flags.capacity(profile) for profile, flags in self.setup.each_engine]

    def run(self, policy: Policy) -> Result:
        return simulate(self.trace, replace(self.setup, policy=policy))

    def experience(self, policy: Policy) -> Experience:
        return self.yardstick.experience(self.run(policy).timings, self.judged)

    def terms(self, lambdas: RewardSettings, policy: Policy) -> dict[str, float]:
        """One trial: the policy's reward, and all that it is made of."""
        result = self.run(policy)
        met = self.yardstick.experience(result.timings, self.judged)
        return measure(met, result.spans, np.asarray(result.lengths)).terms(lambdas)

    def saturated_rate(self, policy: Policy) -> float:
        """Requests started each second when all wait at once. Traffic below saturation cannot
        show that a policy has given this away."""
        burst = Replay(at_once(self.part(-SATURATION_REQUESTS, None).trace), self.setup)
        started_at = burst.run(policy).timings.first_token_at
        # The longest session sets the end of a closed loop, whatever the engines could do.
        share = 0.75 if any(request.after for request in burst.trace.requests) else 1.0
        return share * len(burst) / float(np.quantile(started_at, share))

    def part(self, start: int | None, stop: int | None, warm_up: int = 0) -> "Replay":
        return Replay(select(self.trace, range(len(self))[start:stop]), self.setup, warm_up)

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
        """The same traffic on engines that take `factor` times as long."""
        return self._on_engines(
            lambda profile, flags: (profile.changed(times=profile.times.scaled(factor)), flags)
        )

    def with_flags(self, step_flags: StepFlags) -> "Replay":
        return self._on_engines(
            lambda profile, flags: (profile, replace(flags, **step_flags._asdict()))
        )

    def _on_engines(self, change: Callable[[Profile, Flags], ModelledEngine]) -> "Replay":
        fleet = tuple(change(profile, flags) for profile, flags in self.setup.each_engine)
        return replace(self, setup=replace(self.setup, fleet=fleet))


def replay_of(seen: Observation) -> Replay:
    """An application's recent demand, on a model of each of its engines."""
    sample, settings = seen.sample, seen.settings
    setup = Setup(
        seen.profile.changed(times=typical_times(seen.engines, seen.profile)),
        engines=len(seen.engines),
        fleet=tuple(_model_of(engine, seen.profile) for engine in seen.engines),
        guard=settings.scheduler.guard,
        slo=sample.slo,
        tenant_weights=sample.aliased(settings.access.tenant_weights),
        streamed=bool(sample.rows["streamed"].mean() >= 0.5),
    )
    context = max(min(profile.kv_tokens, profile.max_model_len) for profile, _ in setup.fleet)
    return Replay(clip(sample.offered_trace(), context).trace, setup)


def _model_of(engine: ObservedEngine, base: Profile) -> ModelledEngine:
    capacity = engine.capacity
    profile = base.changed(
        times=engine.times,
        kv_tokens=capacity.kv_tokens,
        max_model_len=capacity.max_model_len or capacity.kv_tokens,
    )
    return profile, Flags(
        max_num_batched_tokens=capacity.max_num_batched_tokens,
        max_num_seqs=capacity.max_num_seqs,
        long_prefill_token_threshold=capacity.long_prefill_token_threshold,
        enable_prefix_caching=capacity.prefix_caching,
        async_scheduling=capacity.async_scheduling,
        kv_offloading_size=capacity.host_kv_tokens / profile.tokens_per_gib,
        max_loras=capacity.max_loras,
    )


def as_recorded(trace: Trace, setup: Setup) -> Trace:
    """Turns users who go on for ever into the requests that the monitor would record of them."""
    if not trace.measured_s:
        return trace
    result = simulate(replace(trace, warm_up_s=0.0), setup)
    rows, arrived_at = list(trace.requests), result.timings.arrived_at
    for index, at in zip(result.rows.tolist(), arrived_at.tolist(), strict=True):
        rows[index] = rows[index]._replace(arrived_at=at)
    order = result.rows[np.argsort(arrived_at, kind="stable")]
    return select(Trace(rows, trace.block_tokens), order.tolist())
