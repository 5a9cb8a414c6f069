"""One tuning round: search, check the winner on unseen traffic, and hand it over."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from ewsjf_ray.config import TuningSettings
from ewsjf_ray.policies.state_dir import Folder
from ewsjf_ray.policies.versions import SwapRefused
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.tuning.edits import with_values
from ewsjf_ray.tuning.link import Link, only_round
from ewsjf_ray.tuning.live import LiveTrials
from ewsjf_ray.tuning.observation import Observation
from ewsjf_ray.tuning.promotion import Decision, conclude, replayed_windows
from ewsjf_ray.tuning.refit import replay_of
from ewsjf_ray.tuning.replay import Replay
from ewsjf_ray.tuning.results import new_round, write_round
from ewsjf_ray.tuning.search import Trial, search, spare_cpus
from ewsjf_ray.tuning.space import Space

MIN_REQUESTS_TO_SEARCH = 10


class Round(NamedTuple):
    decision: Decision
    folder: Folder | None = None
    """None if there was nothing to search on."""


def tune_trace(
    replay: Replay, start: Policy, tuning: TuningSettings, state_dir: str, seed: int | None
) -> Round:
    """Needs Ray, but no application."""
    if len(replay) < MIN_REQUESTS_TO_SEARCH:
        return Round(_too_little_data(len(replay), tuning))
    folder = new_round(state_dir, tuning.keep_rounds)
    trials, decision = _search_replay(replay, start, tuning, folder, seed)
    write_round(folder, "replay", replay.setup, trials, decision)
    return Round(decision, folder)


def tune_application(
    app_name: str, overrides: Sequence[tuple[str, Any]], seed: int | None
) -> Round:
    """`overrides` replace the application's `tuning` settings for this round."""
    link = Link(app_name)
    tuning = with_values(link.observe(1).settings.tuning, overrides)
    with only_round(app_name):
        done = _round_on(link, app_name, link.observe(tuning.replay_requests), tuning, seed)
        promoted = done.decision.winner is not None
        link.report(("promoted: " if promoted else "no change: ") + done.decision.reason, promoted)
    return done


def _round_on(
    link: Link, app_name: str, seen: Observation, tuning: TuningSettings, seed: int | None
) -> Round:
    if (completed := int(seen.sample.completed.sum())) < MIN_REQUESTS_TO_SEARCH:
        return Round(_too_little_data(completed, tuning))
    if not seen.engines:
        return Round(Decision("no engine is up"))
    replay = replay_of(seen)
    folder = new_round(seen.settings.state_dir, tuning.keep_rounds)
    live = LiveTrials(app_name, seen.policy, tuning)
    if tuning.mode == "replay":
        trials, decision = _search_replay(replay, seen.policy, tuning, folder, seed)
    else:
        space = Space(seen.policy, replay)
        trials = search(space, live.evaluate, tuning.trials, 0, folder, seed)
        decision = conclude(trials, space, replay, live.windows, tuning.min_gain)

    if decision.winner:
        try:
            if seen.hold:
                raise SwapRefused(seen.hold)
            base = seen.version if tuning.mode == "replay" else live.base(link)
            link.promote(decision.winner, decision.reason, base, tuning.watch)
        except SwapRefused as refusal:
            decision = Decision(f"{decision.reason}, but {refusal}")
    write_round(folder, tuning.mode, replay.setup, trials, decision)
    return Round(decision, folder)


def _search_replay(
    replay: Replay, live: Policy, tuning: TuningSettings, folder: Folder, seed: int | None
) -> tuple[list[Trial], Decision]:
    searched, unseen = replay.split()
    space, evaluate = Space(live, replay), partial(searched.terms, tuning.reward)
    trials = search(space, evaluate, tuning.trials, spare_cpus(tuning.max_cpus), folder, seed)
    if len(replay) < tuning.min_requests:
        return trials, _too_little_data(len(replay), tuning)
    windows = partial(replayed_windows, unseen, live)
    return trials, conclude(trials, space, searched, windows, tuning.min_gain)


def _too_little_data(requests: int, tuning: TuningSettings) -> Decision:
    needed = max(tuning.min_requests, MIN_REQUESTS_TO_SEARCH)
    return Decision(f"too little data: {requests} of {needed} requests (tuning.min_requests)")
