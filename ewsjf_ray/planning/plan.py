"""A capacity plan: the engines that an SLO needs on each kind of hardware, and what rivals need."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import ceil, inf

import numpy as np

from ewsjf_ray.planning.fleet import Fleet, Goal
from ewsjf_ray.simulation import rivals
from ewsjf_ray.simulation.default_flags import default_flags, flag_choices
from ewsjf_ray.simulation.goodput import RIVAL_FLAGS
from ewsjf_ray.simulation.profile import Profile
from ewsjf_ray.simulation.setup import Setup
from ewsjf_ray.workloads.trace import Trace

ASSUMED_ERROR = 0.25
"""For a profile that does not say how far its step times may be off."""
CURVE_POINTS = 5
RIVAL_WATERMARK = 0.05
"""A balancer can overfill an engine's cache, and this keeps vLLM from preempting at once."""


@dataclass(frozen=True, slots=True)
class Quote:
    """What one kind of hardware would take. A count is None where no allowed one is enough."""

    fleet: Fleet
    error: float
    engines_if_faster: int | None
    engines_if_slower: int | None
    """With every step time `error` higher."""
    gpu_hour_price: float | None

    @property
    def profile(self) -> Profile:
        return self.fleet.setup.profile

    @property
    def gpus(self) -> int | None:
        return self.fleet.engines and self.fleet.engines * self.profile.tensor_parallel_size

    @property
    def hourly_cost(self) -> float | None:
        return self.gpus * self.gpu_hour_price if self.gpus and self.gpu_hour_price else None


@dataclass(frozen=True, slots=True)
class Plan:
    quotes: list[Quote]
    """The chosen one first."""
    fleets: dict[str, Fleet]
    """Ours and each rival's, on the chosen hardware."""
    curves: dict[str, dict[int, float]]
    """For each of `fleets`: attainment by the number of engines."""

    @property
    def chosen(self) -> Quote:
        return self.quotes[0]

    @property
    def rivals_as_good(self) -> list[str]:
        """The rivals that meet the target on no more engines than we need."""
        ours = self.chosen.fleet.engines or inf
        return [
            name
            for name, fleet in self.fleets.items()
            if name != rivals.OURS and fleet.engines and fleet.engines <= ours
        ]


def make_plan(goal: Goal, profiles: Sequence[Profile], prices: Mapping[str | None, float]) -> Plan:
    """Chooses the cheapest hardware, or without `prices` (by GPU type) the fewest GPUs."""
    quotes = [_quote(goal, profile, prices.get(profile.gpu)) for profile in profiles]
    quotes.sort(key=_rank)
    ours = quotes[0].fleet

    guess = ours.setup.engines
    fleets = {
        rivals.OURS: ours,
        rivals.STOCK: goal.smallest_fleet([rivals.stock(ours.setup)], guess),
    }
    for name in (rivals.LMETRIC, rivals.LMETRIC_PRIORITY):
        setups = [
            rivals.rival_on(name, ours.setup, replace(flags, watermark=RIVAL_WATERMARK))
            for flags in reversed(RIVAL_FLAGS)
        ]
        fleets[name] = goal.smallest_fleet(setups, guess)
    return Plan(quotes, fleets, _curves(goal, fleets))


def _quote(goal: Goal, profile: Profile, gpu_hour_price: float | None) -> Quote:
    default = default_flags(profile, goal.slo)
    choices = dict.fromkeys([default, *flag_choices(profile)])
    setups = [Setup(profile, flags=flags, slo=goal.slo) for flags in choices]
    fleet = goal.smallest_fleet(setups, _busy_engines(goal.trace, profile))
    error = ASSUMED_ERROR if profile.error is None else profile.error

    def engines_with_times_scaled_by(factor: float) -> int | None:
        scaled = profile.changed(times=profile.times.scaled(factor))
        guess = round(fleet.setup.engines * factor)
        return goal.smallest_fleet([replace(fleet.setup, profile=scaled)], guess).engines

    # One run's luck must not put the count outside its own range.
    if_faster = min(engines_with_times_scaled_by(1 / (1 + error)) or inf, fleet.engines or inf)
    if_slower = max(engines_with_times_scaled_by(1 + error) or inf, fleet.engines or inf)
    return Quote(
        fleet=fleet,
        error=error,
        engines_if_faster=int(if_faster) if if_faster < inf else None,
        engines_if_slower=int(if_slower) if if_slower < inf else None,
        gpu_hour_price=gpu_hour_price,
    )


def _rank(quote: Quote) -> tuple[float, float, float]:
    """Between two of one cost, the better is the one that needs fewer GPUs if it is slow."""
    gpus_if_slower = (quote.engines_if_slower or inf) * quote.profile.tensor_parallel_size
    return quote.hourly_cost or quote.gpus or inf, gpus_if_slower, -quote.fleet.attainment


def _busy_engines(trace: Trace, profile: Profile) -> int:
    """A first guess: the trace's work over its duration, with nothing cached."""
    seconds = trace.requests[-1].arrived_at - trace.requests[0].arrived_at
    if trace.measured_s or not seconds:
        return 1
    times = profile.times
    work_s = sum(
        times.prefill(0, row.prompt_tokens)
        + row.output_tokens * times.reply_token(row.prompt_tokens)
        for row in trace.requests
    )
    return ceil(work_s / seconds) + 1


def _curves(goal: Goal, fleets: Mapping[str, Fleet]) -> dict[str, dict[int, float]]:
    needed = {fleet.engines for fleet in fleets.values() if fleet.engines}
    last = min(max(needed, default=goal.most_engines) + 1, goal.most_engines)
    counts = sorted(needed.union(map(round, np.geomspace(1, last, CURVE_POINTS).tolist())))

    def attainment_on(engines: int, fleet: Fleet) -> float:
        is_known = engines == fleet.setup.engines
        return (fleet if is_known else goal.run(fleet.setup, engines)).attainment

    return {
        name: {engines: attainment_on(engines, fleet) for engines in counts}
        for name, fleet in fleets.items()
    }
