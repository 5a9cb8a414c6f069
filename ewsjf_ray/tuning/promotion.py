"""Whether a search's winner deserves to replace the live policy."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ewsjf_ray.learning.reward import Experience
from ewsjf_ray.policies.versions import SwapRefused
from ewsjf_ray.scheduling.policy import Policy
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
LONG_TAIL_LIMIT = 2.0
UNNOTICED_MISSES = 0.01
UNNOTICED_LONG_PENALTY = 0.2
"""Up to this penalty, long requests may wait longer than the limit above allows."""


class Decision(NamedTuple):
    reason: str
    winner: Policy | None = None
    """Set if it is to be promoted."""


class Window(NamedTuple):
    """One stretch of unseen traffic under each policy."""

    live: Experience
    winner: Experience


def conclude(
    trials: Sequence[Trial],
    space: Space,
    searched: Replay,
    windows: Callable[[Policy], list[Window]],
    min_gain: float,
) -> Decision:
    """Only one trial meets the unseen traffic: choosing among several would be a search."""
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
    better = [t for t in trials if t.reward > live.reward and not t.results.get("harm")]
    better = [trial for trial in better if trial.policy != space.live]
    if not better:
        return Decision(f"none of {len(trials)} trials beat the live policy")
    floor = KEPT_THROUGHPUT * searched.saturated_rate(space.policy(space.point(Policy())))
    floor = min(floor, searched.saturated_rate(space.live))
    better.sort(key=lambda trial: -trial.reward)
    # The best trials are alike, and may all fail for one reason. The first guesses change little.
    guesses = [space.policy(point) for point in space.first_points()]
    for trial in better[:FINALISTS] + [t for t in better[FINALISTS:] if t.policy in guesses]:
        if searched.saturated_rate(trial.policy) >= floor:
            return Decision("nominated", trial.policy)
    return Decision("the trials that beat the live policy would lose throughput in an overload")


def replayed_windows(unseen: Replay, live: Policy, winner: Policy) -> list[Window]:
    """Each half of the traffic, at each speed."""
    windows = []
    for replay in map(unseen.slowed, SLOWDOWNS):
        timings = [replay.run(policy).timings for policy in (live, winner)]
        later = np.arange(len(replay)) >= (replay.warm_up + len(replay)) / 2
        for half in (replay.judged & ~later, later):
            windows.append(Window(*(unseen.yardstick.experience(each, half) for each in timings)))
    return windows


def decide(winner: Policy, windows: Sequence[Window], min_gain: float) -> Decision:
    live, won = np.array([(window.live.penalty, window.winner.penalty) for window in windows]).T
    before, after = float(live.mean()), float(won.mean())
    change = f"on unseen traffic the user penalty went from {before:.3f} to {after:.3f}"
    attainment = None
    if windows[0].live.slo_share:
        missed = np.mean([[met.slo_missed or 0 for met in window] for window in windows], axis=0)
        attainment = (1 - float(missed[0]), 1 - float(missed[1]))
        change += f" and SLO attainment from {attainment[0]:.1%} to {attainment[1]:.1%}"

    needed = before * (1 - min_gain)
    standard_error = (won - live).std(ddof=1) / np.sqrt(len(windows))
    # A gain in every window is no luck, however much larger it is in the busy ones.
    is_uneven = after + standard_error >= needed and not (won < live).all()
    doubts = {
        f"and tuning.min_gain asks for {min_gain:.0%} less": after >= needed,
        "but so unevenly that it may be luck": is_uneven,
        "but it rose on part of that traffic": any(map(_has_risen, windows)),
        "so no more requests meet the SLO": attainment and attainment[1] < attainment[0],
        "but long requests fared much worse": any(map(_hurts_long_requests, windows)),
    }
    if doubt := next((doubt for doubt, holds in doubts.items() if holds), None):
        return Decision(f"{change}, {doubt}")
    return Decision(f"{change} ({after / before - 1:+.0%})", winner)


def _has_risen(window: Window) -> bool:
    """In a quiet window the penalty is near zero, and may double though no more requests miss."""
    live, won = window
    more_miss = (won.slo_missed or 0) > (live.slo_missed or 0) + UNNOTICED_MISSES
    return won.penalty > (1 + MOST_RISE) * live.penalty and (more_miss or not live.slo_share)


def _hurts_long_requests(window: Window) -> bool:
    """Under an SLO they may wait longer, so long as fewer of them miss it."""
    live, won = window
    if (won.slo_missed_long or 0) < (live.slo_missed_long or 0) - UNNOTICED_MISSES:
        return False
    return won.long_penalty > UNNOTICED_LONG_PENALTY and won.long_s > LONG_TAIL_LIMIT * live.long_s
