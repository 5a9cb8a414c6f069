"""One tuning round: search, check the winner on unseen traffic, and hand it over."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from ewsjf_ray.config import Slo, TuningSettings
from ewsjf_ray.learning.slo import attainment
from ewsjf_ray.policies.versions import SwapRefused
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.state_dir import Folder
from ewsjf_ray.tuning.edits import with_values
from ewsjf_ray.tuning.link import Link, only_round
from ewsjf_ray.tuning.live import LiveTrials
from ewsjf_ray.tuning.observation import Observation
from ewsjf_ray.tuning.promotion import Decision, conclude, replayed_windows
from ewsjf_ray.tuning.refit import replay_of
from ewsjf_ray.tuning.replay import Replay
from ewsjf_ray.tuning.results import earlier_best, new_round, write_round
from ewsjf_ray.tuning.search import Trial, search_policies, spare_cpus
from ewsjf_ray.tuning.space import Space

MIN_REQUESTS_TO_SEARCH = 10


class Round(NamedTuple):
    decision: Decision
    folder: Folder | None = None
    """None if there was nothing to search on."""
    slo_attainment: float | None = None
    """Of the policy that the round leaves, on the replayed traffic."""


def tune_trace(
    replay: Replay, start: Policy, tuning: TuningSettings, state_dir: str, seed: int | None
) -> Round:
    """Needs Ray, but no application."""
    if len(replay) < max(tuning.min_requests, MIN_REQUESTS_TO_SEARCH):
        return Round(_too_little_data(len(replay), tuning), None, _attainment(replay, start))
    replay = _sized(replay, tuning)
    space = Space(start, replay, earlier_best(state_dir))
    folder = new_round(state_dir, tuning.keep_rounds)
    trials, decision = _search_replay(replay, space, tuning, folder, seed)
    write_round(folder, "replay", replay.setup, trials, decision)
    return Round(decision, folder, _attainment(replay, decision.winner or start))


def tune_application(
    app_name: str,
    model: str | None,
    overrides: Sequence[tuple[str, Any]],
    slo: Slo,
    seed: int | None,
) -> Round:
    """`overrides` replace the application's `tuning` settings for this round. So does
    `slo` replace its own, if it is set."""
    link = Link(app_name, model)
    settings = link.observe(1).settings
    tuning = with_values(settings.tuning, overrides)
    # A model has several names, and one folder.
    with only_round(app_name, settings.state_dir):
        seen = link.observe(tuning.replay_requests)
        if slo.is_set:
            if tuning.mode == "live" and slo != seen.settings.slo:
                raise ValueError("live trials are judged by the application's own `slo`")
            seen = replace(seen, settings=seen.settings.model_copy(update={"slo": slo}))
        done = _round_on(link, seen, tuning, seed)
        promoted = done.decision.winner is not None
        link.report(("promoted: " if promoted else "no change: ") + done.decision.reason, promoted)
    return done


def _round_on(link: Link, seen: Observation, tuning: TuningSettings, seed: int | None) -> Round:
    if (completed := int(seen.sample.completed.sum())) < MIN_REQUESTS_TO_SEARCH:
        return Round(_too_little_data(completed, tuning))
    if (
        tuning.mode == "replay"
        and (recorded := int(seen.sample.demand.sum())) < tuning.min_requests
    ):
        return Round(_too_little_data(recorded, tuning))
    if not seen.engines:
        return Round(Decision("no engine is up"))
    replay = _sized(replay_of(seen), tuning)
    space = Space(seen.policy, replay, earlier_best(seen.settings.state_dir))
    folder = new_round(seen.settings.state_dir, tuning.keep_rounds)
    live = LiveTrials(link.app_name, link.model, seen.policy, tuning)
    if tuning.mode == "replay":
        trials, decision = _search_replay(replay, space, tuning, folder, seed)
    else:
        trials = search_policies(space, live.evaluate, tuning.trials, 0, folder, seed)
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
    return Round(decision, folder, _attainment(replay, decision.winner or seen.policy))


def _sized(replay: Replay, tuning: TuningSettings) -> Replay:
    latest = replay.latest(tuning.replay_engine_time)
    return latest if len(latest) >= tuning.min_requests else replay.part(-tuning.min_requests, None)


def _search_replay(
    replay: Replay, space: Space, tuning: TuningSettings, folder: Folder, seed: int | None
) -> tuple[list[Trial], Decision]:
    searched, unseen = replay.split()
    evaluate, cpus = partial(searched.terms, tuning.reward), spare_cpus(tuning.max_cpus)
    trials = search_policies(space, evaluate, tuning.trials, cpus, folder, seed)
    windows = partial(replayed_windows, unseen, space.live)
    return trials, conclude(trials, space, searched, windows, tuning.min_gain)


def _attainment(replay: Replay, policy: Policy) -> float | None:
    return attainment(replay.slo, replay.run(policy).timings) if replay.slo.is_set else None


def _too_little_data(requests: int, tuning: TuningSettings) -> Decision:
    needed = max(tuning.min_requests, MIN_REQUESTS_TO_SEARCH)
    return Decision(f"too little data: {requests} of {needed} requests (tuning.min_requests)")
