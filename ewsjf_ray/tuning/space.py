"""The search space: which numbers of a policy a round may move, and how far."""

from collections.abc import Mapping, Sequence
from math import inf
from operator import attrgetter
from statistics import fmean
from typing import Any, NamedTuple

from ray import tune

from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.tuning.edits import with_values
from ewsjf_ray.tuning.replay import Replay

Point = dict[str, float]

FIRST_MOVES = {
    "bidding.future_weight": (1 / 3, 3),
    "bidding.margin": (0.9, 1.05),
    "bidding.slowdown": (1 / 2, 2),
}
"""Factors for the numbers that move the reward most. HyperOpt changes every number at once, so what
it gains in a few trials is often chance. A gain from one number is likelier to hold."""


class Range(NamedTuple):
    low: float
    high: float
    log: bool = True
    """Whole-number bounds give whole numbers."""

    def domain(self) -> Any:
        if isinstance(self.low, int):
            return tune.lograndint(self.low, int(self.high) + 1)
        return (tune.loguniform if self.log else tune.uniform)(self.low, self.high)

    def nearest(self, value: float) -> float:
        return min(max(value, self.low), self.high)


def ranges(live: Policy, replay: Replay) -> dict[str, Range]:
    """The numbers to search. One that cannot matter to this traffic would only be scrambled."""
    requests = replay.trace.requests
    mean_length = max(fmean(request.prompt_tokens for request in requests), 1)
    heads = [request.blocks[0] for request in requests if request.blocks]
    shares_prefixes = len(set(heads)) < len(heads)

    found = {}
    for weight in ("base", "urgency", "fairness"):
        found[f"weights.{weight}.slope"] = Range(-0.5 / mean_length, 3 / mean_length, log=False)
        found[f"weights.{weight}.intercept"] = Range(0.05, 20.0)
    found["partitioning.split_ratio"] = Range(1.2, 8.0)
    found["partitioning.max_queues"] = Range(6, 64)
    found["bidding.future_weight"] = Range(0.03, 3.0)
    found["bidding.margin"] = Range(0.7, 1.0, log=False)
    found["bidding.late_bid"] = Range(0.03, 3.0)
    found["admission.kv_headroom"] = Range(0.0, 0.3, log=False)
    found["admission.step_overhead"] = Range(0.02, 0.5)
    if replay.setup.slo.objective(1).ttft_s == inf:
        found["bidding.slowdown"] = Range(1.0, 30.0)
    if shares_prefixes and live.placement.prefix_affinity and replay.setup.engines > 1:
        found["placement.affinity_weight"] = Range(0.5, 32.0)
    if shares_prefixes and live.cache.keep_warm:
        found["cache.horizon_scale"] = Range(0.05, 4.0)
        found["cache.rotation_boost"] = Range(1.0, 6.0)
    return found


class Space:
    """Turns HyperOpt's points into policies, and back. Other keys keep their live values."""

    def __init__(self, live: Policy, replay: Replay, earlier: Sequence[Policy] = ()) -> None:
        """`earlier` did well in earlier rounds."""
        self.live = live
        self.ranges = ranges(live, replay)
        self.defaults = self._with_numbers_of(Policy())
        self.known = [live, self.defaults, *map(self._with_numbers_of, earlier)]
        """The first trials. The defaults are a way back from a poor policy."""
        for name, factors in FIRST_MOVES.items():
            if span := self.ranges.get(name):
                values = (span.nearest(factor * attrgetter(name)(live)) for factor in factors)
                self.known += [with_values(live, [(name, value)]) for value in values]

    def domains(self) -> dict[str, Any]:
        return {name: span.domain() for name, span in self.ranges.items()}

    def first_points(self) -> list[Point]:
        points = [self._point(policy) for policy in self.known]
        return [point for at, point in enumerate(points) if point not in points[:at]]

    def policy(self, point: Mapping[str, float]) -> Policy:
        """A known policy's point gives that policy itself, even if it lies out of range."""
        for policy in self.known:
            if self._point(policy) == point:
                return policy
        values = ((name, type(span.low)(point[name])) for name, span in self.ranges.items())
        return with_values(self.live, values)

    def _point(self, policy: Policy) -> Point:
        """The nearest point in range, as HyperOpt cannot model one outside."""
        return {name: span.nearest(attrgetter(name)(policy)) for name, span in self.ranges.items()}

    def _with_numbers_of(self, policy: Policy) -> Policy:
        return with_values(self.live, ((name, attrgetter(name)(policy)) for name in self.ranges))
