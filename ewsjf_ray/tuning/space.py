"""The search space: which numbers of a policy a round may move, and how far."""

from collections.abc import Mapping
from operator import attrgetter
from typing import Any, NamedTuple

from ray import tune

from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.tuning.edits import with_values
from ewsjf_ray.tuning.replay import Replay


class Range(NamedTuple):
    low: float
    high: float
    log: bool = True
    """Whole-number bounds give whole numbers."""

    def domain(self) -> Any:
        if isinstance(self.low, int):
            return tune.lograndint(self.low, int(self.high) + 1)
        return (tune.loguniform if self.log else tune.uniform)(self.low, self.high)


SLOPE = Range(-0.001, 0.004, log=False)
INTERCEPT = Range(0.05, 20.0)
RANGES = {
    "weights.base.slope": SLOPE,
    "weights.base.intercept": INTERCEPT,
    "weights.urgency.slope": SLOPE,
    "weights.urgency.intercept": INTERCEPT,
    "weights.fairness.slope": SLOPE,
    "weights.fairness.intercept": INTERCEPT,
    "partitioning.split_ratio": Range(1.2, 8.0),
    "partitioning.max_queues": Range(4, 64),
    "admission.prefill_steps": Range(0.25, 4.0),
    "admission.step_overhead": Range(0.01, 1.0),
    "admission.long_share": Range(0.2, 1.0, log=False),
    "admission.kv_headroom": Range(0.0, 0.2, log=False),
    "placement.patience": Range(0.1, 40.0),
    "placement.affinity_weight": Range(0.5, 32.0),
}


class Space:
    """A lever's switch is the operator's. Numbers that cannot matter here are left as they are,
    since the search would only scramble them."""

    def __init__(self, live: Policy, replay: Replay) -> None:
        self.live = live
        engines = replay.setup.engines
        heads = [request.blocks[0] for request in replay.trace.requests if request.blocks]
        shared_prefixes = len(set(heads)) < len(heads)
        matters = {
            "admission.step_overhead": live.admission.lane,
            "admission.long_share": live.admission.lane,
            "admission.kv_headroom": live.admission.lane,
            "placement.patience": live.admission.lane,
            "placement.affinity_weight": (
                live.placement.prefix_affinity and engines > 1 and shared_prefixes
            ),
        }
        self._ranges = {name: span for name, span in RANGES.items() if matters.get(name, True)}

    def domains(self) -> dict[str, Any]:
        return {name: span.domain() for name, span in self._ranges.items()}

    def point(self, policy: Policy) -> dict[str, float]:
        """Brought into range, as HyperOpt cannot model a point outside."""
        return {
            name: min(max(attrgetter(name)(policy), span.low), span.high)
            for name, span in self._ranges.items()
        }

    def first_points(self) -> list[dict[str, float]]:
        """The live policy, then the defaults as a way back from a poor one."""
        live, default = self.point(self.live), self.point(Policy())
        return [live] if live == default else [live, default]

    def policy(self, point: Mapping[str, float]) -> Policy:
        """The live policy's point gives that very policy, even if it lies out of range."""
        if point == self.point(self.live):
            return self.live
        values = ((name, type(span.low)(point[name])) for name, span in self._ranges.items())
        return with_values(self.live, values)
