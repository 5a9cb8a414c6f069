"""The search space: which numbers of a policy a round may move, and how far."""

from collections.abc import Mapping, Sequence
from operator import attrgetter
from statistics import fmean
from typing import Any, NamedTuple

from ray import tune

from ewsjf_ray.config import Slo
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.tuning.edits import with_values
from ewsjf_ray.tuning.replay import Replay

Point = dict[str, float]


class Range(NamedTuple):
    low: float
    high: float
    log: bool = True
    """Whole-number bounds give whole numbers."""

    def domain(self) -> Any:
        if isinstance(self.low, int):
            return tune.lograndint(self.low, int(self.high) + 1)
        return (tune.loguniform if self.log else tune.uniform)(self.low, self.high)

    def nearest(self, value: float | None) -> float:
        """A limit that is off is at its widest."""
        return self.high if value is None else min(max(value, self.low), self.high)


def ranges(live: Policy, replay: Replay) -> dict[str, Range]:
    """A lever's switch is the operator's. Numbers that cannot matter here are left as they are,
    since the search would only scramble them."""
    requests, slo = replay.trace.requests, replay.slo
    mean_length = max(fmean(request.prompt_tokens for request in requests), 1)
    heads = [request.blocks[0] for request in requests if request.blocks]
    shares_prefixes = len(set(heads)) < len(heads)

    found = {}
    for weight in ("base", "urgency", "fairness"):
        found[f"weights.{weight}.slope"] = Range(-0.5 / mean_length, 3 / mean_length, log=False)
        found[f"weights.{weight}.intercept"] = Range(0.05, 20.0)
    found["partitioning.split_ratio"] = Range(1.2, 8.0)
    found["partitioning.max_queues"] = Range(6, 64)
    found["admission.prefill_steps"] = Range(0.25, 2.0)
    if live.admission.lane:
        found["admission.step_overhead"] = Range(0.01, 1.0)
        found["admission.long_share"] = Range(0.3, 1.0, log=False)
        found["admission.kv_headroom"] = Range(0.0, 0.2, log=False)
        found["placement.patience"] = Range(0.1, 40.0)
    if tpot := slo.tpot or live.admission.pace_s:
        ttft = _usual_ttft(slo, mean_length)
        found["admission.pace_s"] = Range(0.5 * tpot, 3 * tpot)
        found["admission.pace_hold_s"] = Range(0.2 * ttft, 20 * ttft)
    if shares_prefixes and live.placement.prefix_affinity and replay.setup.engines > 1:
        found["placement.affinity_weight"] = Range(0.5, 32.0)
    if shares_prefixes and live.cache.keep_warm:
        found["cache.horizon_scale"] = Range(0.05, 4.0)
        found["cache.rotation_boost"] = Range(1.0, 6.0)
    return found


def paced(policy: Policy, replay: Replay) -> Policy:
    """A first guess at a policy for the SLO's time per token."""
    if not (slo := replay.slo).tpot:
        return policy
    mean_length = fmean(request.prompt_tokens for request in replay.trace.requests)
    values = {"pace_s": 0.88 * slo.tpot, "pace_hold_s": 4 * _usual_ttft(slo, mean_length)}
    return with_values(policy, ((f"admission.{name}", value) for name, value in values.items()))


def _usual_ttft(slo: Slo, mean_length: float) -> float:
    return min(float(slo.ttft_limit(mean_length)), Policy().admission.pace_hold_s)


class Space:
    def __init__(self, live: Policy, replay: Replay, earlier: Sequence[Policy] = ()) -> None:
        """`earlier` did well in earlier rounds."""
        self.live = live
        self.ranges = ranges(live, replay)
        self._hints = [live, Policy(), paced(live, replay), *earlier]

    def domains(self) -> dict[str, Any]:
        return {name: span.domain() for name, span in self.ranges.items()}

    def point(self, policy: Policy) -> Point:
        """Brought into range, as HyperOpt cannot model a point outside."""
        return {name: span.nearest(attrgetter(name)(policy)) for name, span in self.ranges.items()}

    def first_points(self) -> list[Point]:
        """The live policy, the defaults as a way back from a poor one, and what else is known."""
        points = [self.point(policy) for policy in self._hints]
        return [point for at, point in enumerate(points) if point not in points[:at]]

    def policy(self, point: Mapping[str, float]) -> Policy:
        """A hint's point gives that hint's own numbers, even if they lie out of range."""
        hint = next((hint for hint in self._hints if self.point(hint) == point), None)
        values = {
            name: attrgetter(name)(hint) if hint else type(span.low)(point[name])
            for name, span in self.ranges.items()
        }
        return with_values(self.live, values.items())
