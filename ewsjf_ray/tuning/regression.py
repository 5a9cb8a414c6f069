"""Whether latency since a swap is worse than the load explains.

The same requests are replayed under the previous policy. What that predicts is corrected by how
far the simulator was from reality while that policy was in force.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ewsjf_ray.learning.reward import Experience
from ewsjf_ray.learning.timings import Timings
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.tuning.application import Observation
from ewsjf_ray.workloads.transforms import open_loop

MIN_REQUESTS = 30
TOLERANCE = 1.5
NOTICEABLE = 0.05
"""A class's penalty must also rise by this much: twice an unnoticed wait is no harm."""
SLACK = 1.05
"""Near saturation a small error in the engines' speed is a large one in latency, so the replay
runs on engines this much slower than fitted."""
LEAST_UNSTREAMED_BIAS = 0.5
"""A bias is at least 1 for streams, so that a lucky period before the swap raises no alarm after
it. The TTFT of other calls is the scheduler's estimate, which may run low."""


class Bias(NamedTuple):
    """Real latency over simulated latency."""

    short: float = 1.0
    long: float = 1.0
    misses: float = 0.0
    """Real misses of the SLO, less simulated ones."""


class Period(NamedTuple):
    """A policy, and when it was in force."""

    policy: Policy
    since: float
    until: float


class HarmCheck(NamedTuple):
    regression: str | None
    bias: Bias | None


def judge(seen: Observation, previous: Period, bias: Bias | None) -> HarmCheck:
    """Says whether the swap did harm. Pass the verdict's `bias` to the next check of it."""
    # The manager imports this module, but runs it elsewhere and has no use for scikit-learn.
    from ewsjf_ray.tuning.replay import replay_of

    real = seen.sample.timings()
    policy, since, swapped_at = previous
    after = real.arrived_at >= swapped_at
    before = (real.arrived_at >= since) & ~after
    if not seen.engines or after.sum() < MIN_REQUESTS:
        return HarmCheck(None, bias)

    replay, start = replay_of(seen), real.arrived_at[0]
    # Each request must come when it really did, or the two could not be compared.
    replay, yardstick = replace(replay, trace=open_loop(replay.trace)), seen.yardstick

    def replayed(slowdown: float) -> Timings:
        timings = replay.slowed(slowdown).run(policy).timings
        return replace(
            timings,
            arrived_at=real.arrived_at,
            first_token_at=np.minimum(timings.first_token_at + start, seen.sample.taken_at),
            finished_at=np.where(
                timings.finished_at + start <= seen.sample.taken_at,
                timings.finished_at + start,
                np.nan,
            ),
        )

    if bias is None and before.sum() >= MIN_REQUESTS:
        was, modelled = (yardstick.experience(t, before) for t in (real, replayed(1)))
        least = 1.0 if replay.setup.streamed else LEAST_UNSTREAMED_BIAS
        bias = Bias(
            max(_ratio(was.short_s, modelled.short_s), least),
            max(_ratio(was.long_s, modelled.long_s), least),
            max(was.slo_penalty - modelled.slo_penalty, 0),
        )
    met, expected = (yardstick.experience(t, after) for t in (real, replayed(SLACK)))
    known = bias or Bias()
    return HarmCheck(
        _more_misses(met, expected, known) or _longer_waits(met, expected, known), bias
    )


def _ratio(real: float, simulated: float) -> float:
    return real / simulated if simulated else 1.0


def _more_misses(met: Experience, expected: Experience, bias: Bias) -> str | None:
    if met.slo_requests < MIN_REQUESTS:
        return None
    real, explained = met.slo_penalty, expected.slo_penalty + bias.misses
    # Odds are compared, as a share that is already large cannot grow by half.
    likelier = real * (1 - explained) > TOLERANCE * explained * (1 - real)
    if likelier and real - explained > NOTICEABLE:
        return (
            f"{met.slo_missed:.0%} of requests missed the SLO, where the load explains "
            f"{expected.slo_missed + bias.misses:.0%}"
        )
    return None


def _longer_waits(met: Experience, expected: Experience, bias: Bias) -> str | None:
    if met.slo_share == 1:
        return None  # A wait within an objective is no harm.
    for name, seconds, penalty, explained in (
        ("short", met.short_s, met.short_penalty, expected.short_s * bias.short),
        ("long", met.long_s, met.long_penalty, expected.long_s * bias.long),
    ):
        if seconds > TOLERANCE * explained and penalty * (1 - explained / seconds) > NOTICEABLE:
            return (
                f"{name} requests waited {seconds:.2f} s for a first token, "
                f"where the load explains {explained:.2f} s"
            )
    return None
