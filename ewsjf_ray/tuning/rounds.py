"""One tuning round: search, check the winner on unseen traffic, and hand it over."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from ewsjf_ray.config import Slo, TuningSettings
from ewsjf_ray.policies.versions import SwapRefused
from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.simulation.profiles import prior_profile
from ewsjf_ray.state_dir import Folder
from ewsjf_ray.tuning.application import Application, Observation
from ewsjf_ray.tuning.decision import Decision
from ewsjf_ray.tuning.edits import with_values
from ewsjf_ray.tuning.flag_advice import advise_flags
from ewsjf_ray.tuning.live import LiveTrials
from ewsjf_ray.tuning.promotion import conclude, replayed_windows
from ewsjf_ray.tuning.replay import Replay, replay_of
from ewsjf_ray.tuning.results import earlier_best, new_round, write_round
from ewsjf_ray.tuning.search import Trial, search, spare_cpus
from ewsjf_ray.tuning.space import Space

MIN_REQUESTS_TO_SEARCH = 10


class TuningRound(NamedTuple):
    decision: Decision
    folder: Folder | None = None
    """None if there was nothing to search on."""


def tune_trace(
    replay: Replay, start: Policy, tuning: TuningSettings, state_dir: str, seed: int | None
) -> TuningRound:
    """A round on a trace. It needs Ray, but no application."""
    if len(replay) < max(tuning.min_requests, MIN_REQUESTS_TO_SEARCH):
        attainment = replay.experience(start).attainment
        too_little = _too_little_data(len(replay), tuning)
        return TuningRound(replace(too_little, attainment_before=attainment))
    replay = _sized(replay, tuning)
    space = Space(start, replay, earlier_best(state_dir))
    folder = new_round(state_dir, tuning.keep_rounds)
    trials, decision = _search_replay(replay, space, tuning, folder, seed)
    decision = _with_flag_advice(decision, replay, start)
    write_round(folder, "replay", replay.setup, trials, decision)
    return TuningRound(decision, folder)


def tune_application(
    application: Application, overrides: Sequence[tuple[str, Any]], slo: Slo, seed: int | None
) -> TuningRound:
    """A round on a running application, whose status then shows the decision.

    For this round, `overrides` replace its `tuning` settings, and `slo` its own if that is set.
    """
    settings = application.observe(1).settings
    tuning = with_values(settings.tuning, overrides)
    with application.only_round(settings.state_dir):
        seen = application.observe(tuning.replay_requests)
        has_other_slo = slo.is_set and slo != seen.sample.slo
        if has_other_slo:
            if tuning.mode == "live":
                raise ValueError("live trials are judged by the application's own `slo`")
            seen = replace(seen, sample=replace(seen.sample, slo=slo))
        done = _round_on(application, seen, tuning, seed)
        # In the status, figures for another SLO would be read as the application's own.
        bare = Decision(done.decision.reason, done.decision.winner)
        application.report(bare if has_other_slo else done.decision)
    return done


def _round_on(
    application: Application, seen: Observation, tuning: TuningSettings, seed: int | None
) -> TuningRound:
    completed, recorded = int(seen.sample.completed.sum()), int(seen.sample.demand.sum())
    if completed < MIN_REQUESTS_TO_SEARCH:
        return TuningRound(_too_little_data(completed, tuning))
    if tuning.mode == "replay" and recorded < tuning.min_requests:
        return TuningRound(_too_little_data(recorded, tuning))
    if not seen.engines:
        return TuningRound(Decision("no engine is up"))

    # The model's own profile says which flags suit it. The manager cannot wait for the Hub for it.
    seen = replace(seen, profile=prior_profile(seen.settings.engine))
    replay = _sized(replay_of(seen), tuning)
    space = Space(seen.policy, replay, earlier_best(seen.settings.state_dir))
    folder = new_round(seen.settings.state_dir, tuning.keep_rounds)
    live = LiveTrials(application, seen.policy, tuning)
    if tuning.mode == "replay":
        trials, decision = _search_replay(replay, space, tuning, folder, seed)
    else:
        trials = search(space, live.evaluate, tuning.trials, cpus=0, folder=folder, seed=seed)
        decision = conclude(trials, space, replay, live.windows, tuning.min_gain)

    if decision.winner and seen.hold:
        decision = decision.overruled(seen.hold)
    if decision.winner:
        try:
            base = seen.version if tuning.mode == "replay" else live.base()
            application.promote(decision.winner, decision.reason, base, tuning.watch)
        except SwapRefused as refusal:
            decision = decision.overruled(refusal)
    decision = _with_flag_advice(decision, replay, seen.policy)
    write_round(folder, tuning.mode, replay.setup, trials, decision)
    return TuningRound(decision, folder)


def _sized(replay: Replay, tuning: TuningSettings) -> Replay:
    latest = replay.latest(tuning.replay_engine_time)
    return latest if len(latest) >= tuning.min_requests else replay.part(-tuning.min_requests, None)


def _search_replay(
    replay: Replay, space: Space, tuning: TuningSettings, folder: Folder, seed: int | None
) -> tuple[list[Trial], Decision]:
    searched, unseen = replay.split()
    evaluate, cpus = partial(searched.terms, tuning.reward), spare_cpus(tuning.max_cpus)
    trials = search(space, evaluate, tuning.trials, cpus=cpus, folder=folder, seed=seed)
    windows = partial(replayed_windows, unseen, space.live)
    return trials, conclude(trials, space, searched, windows, tuning.min_gain)


def _with_flag_advice(decision: Decision, replay: Replay, live: Policy) -> Decision:
    """Adds the advice, and the live policy's attainment if no winner was compared with it."""
    searched, unseen = replay.split()
    if decision.attainment_before is None:
        decision = replace(decision, attainment_before=unseen.experience(live).attainment)
    return replace(decision, flag_advice=advise_flags(searched, unseen, decision.winner or live))


def _too_little_data(requests: int, tuning: TuningSettings) -> Decision:
    needed = max(tuning.min_requests, MIN_REQUESTS_TO_SEARCH)
    return Decision(f"too little data: {requests} of {needed} requests (tuning.min_requests)")
