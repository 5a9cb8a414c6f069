"""Whether a search's winner deserves to replace the live policy."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ewsjf_ray.learning.reward import Experience
from ewsjf_ray.policies.versions import SwapRefused
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.tuning.decision import Decision
from ewsjf_ray.tuning.replay import Replay
from ewsjf_ray.tuning.search import Trial
from ewsjf_ray.tuning.space import Space

FINALISTS = 8
SLOWDOWNS = (0.9, 1.0, 1.1)
"""A winner is tried on engines a little faster and slower too: the fit is not exact, the load
will change, and a single replay varies by a few percent for no reason."""
KEPT_THROUGHPUT = 0.98
MOST_RISE = 0.1
"""Of the penalty in one window. A little worse there may be chance."""
UNNOTICED_MISSES = 0.01
LONG_TAIL_LIMIT = 2.0
"""How many times as long a winner may make long requests wait."""
UNNOTICED_LONG_PENALTY = 0.2
"""Up to this penalty, long requests may wait longer than the limit above allows."""


class Window(NamedTuple):
    """One stretch of unseen traffic under each policy."""

    live: Experience
    winner: Experience
    slowdown: float = 1.0
    """Of the engines, against their learned times."""


def conclude(
    trials: Sequence[Trial],
    space: Space,
    searched: Replay,
    windows: Callable[[Policy], list[Window]],
    min_gain: float,
) -> Decision:
    """Decides a round. Only one trial meets the unseen traffic, or that too would be searched."""
    if stop := next(filter(None, (trial.results.get("stop") for trial in trials)), None):
        return Decision(stop)
    nominee = nominate(trials, space, searched)
    if nominee.winner is None:
        return nominee
    try:
        return decide(nominee.winner, windows(nominee.winner), min_gain)
    except SwapRefused as refusal:
        return Decision(str(refusal))


def nominate(trials: Sequence[Trial], space: Space, searched: Replay) -> Decision:
    """The best trial that would keep its throughput in an overload.

    The floor is set by the defaults, so that small losses cannot add up over many rounds.
    """
    live = next((trial for trial in trials if trial.policy == space.live), None)
    if live is None:
        return Decision("the live policy's own trial failed")
    better = [
        trial
        for trial in sorted(trials, key=lambda trial: -trial.reward)
        # Tidier queues alone raise the reward too, and would only displace a real gain.
        if trial.reward > live.reward
        and trial.results["user"] < live.results["user"]
        and trial.policy != space.live
        and not trial.results.get("harm")
    ]
    if not better:
        return Decision(f"none of {len(trials)} trials beat the live policy")
    floor = KEPT_THROUGHPUT * searched.saturated_rate(space.defaults)
    if space.live != space.defaults:
        floor = min(floor, searched.saturated_rate(space.live))
    # The best trials are alike, and may all fail for one reason. The known policies differ.
    finalists = better[:FINALISTS] + [t for t in better[FINALISTS:] if t.policy in space.known]
    for trial in finalists:
        if searched.saturated_rate(trial.policy) >= floor:
            return Decision("nominated", trial.policy)
    return Decision("the trials that beat the live policy would lose throughput in an overload")


def replayed_windows(unseen: Replay, live: Policy, winner: Policy) -> list[Window]:
    """Each half of the unseen traffic, at each speed."""
    later = np.arange(len(unseen)) >= (unseen.warm_up + len(unseen)) / 2
    experience = unseen.yardstick.experience
    windows = []
    for slowdown in SLOWDOWNS:
        replay = unseen.slowed(slowdown)
        under_live, under_winner = replay.run(live).timings, replay.run(winner).timings
        for half in (unseen.judged & ~later, later):
            window = Window(experience(under_live, half), experience(under_winner, half), slowdown)
            windows.append(window)
    return windows


def decide(winner: Policy, windows: Sequence[Window], min_gain: float) -> Decision:
    """Promotes the winner unless the windows leave a doubt, which the reason then names."""
    live, won = np.array([(window.live.penalty, window.winner.penalty) for window in windows]).T
    before, after = float(live.mean()), float(won.mean())
    as_learned = [window for window in windows if window.slowdown == 1]
    decision = Decision(
        f"on unseen traffic the best trial took the user penalty from {before:.3g} to {after:.3g}",
        winner,
        attainment_before=_attainment([window.live for window in as_learned]),
        winner_attainment=_attainment([window.winner for window in as_learned]),
    )

    needed = before * (1 - min_gain)
    if after >= needed:
        return decision.overruled(f"tuning.min_gain asks for a cut of {min_gain:.0%}")
    standard_error = (won - live).std(ddof=1) / np.sqrt(len(windows))
    # A gain in every window is no luck, however much larger it is in the busy ones.
    if after + standard_error >= needed and not (won < live).all():
        return decision.overruled("so unevenly that it may be luck")
    if any(map(_has_risen, windows)):
        return decision.overruled("it rose on part of that traffic")
    if (decision.winner_attainment or 0) < (decision.attainment_before or 0):
        return decision.overruled("fewer requests met the SLO")
    if any(map(_hurts_long_requests, windows)):
        return decision.overruled("long requests fared much worse")
    return decision


def _attainment(parts: Sequence[Experience]) -> float | None:
    requests = sum(part.slo_requests for part in parts)
    missed = sum(part.slo_missed * part.slo_requests for part in parts)
    return 1 - missed / requests if requests else None


def _has_risen(window: Window) -> bool:
    """Whether the winner did clearly worse here.

    In a quiet window the penalty is near zero and may double, so under an SLO more must miss too.
    """
    live, won = window.live, window.winner
    more_miss = won.slo_missed > live.slo_missed + UNNOTICED_MISSES
    return won.penalty > (1 + MOST_RISE) * live.penalty and (more_miss or live.slo_share < 1)


def _hurts_long_requests(window: Window) -> bool:
    """Whether they wait much longer. Under an SLO they may, so long as fewer of them miss it."""
    live, won = window.live, window.winner
    if won.slo_missed_long < live.slo_missed_long - UNNOTICED_MISSES:
        return False
    return won.long_penalty > UNNOTICED_LONG_PENALTY and won.long_s > LONG_TAIL_LIMIT * live.long_s
