"""Whether other step flags of vLLM would serve the recorded traffic much better."""

from ewsjf_ray.scheduling.policy import Policy
from ewsjf_ray.simulation.default_flags import flag_choices
from ewsjf_ray.tuning.decision import FlagAdvice, StepFlags
from ewsjf_ray.tuning.replay import Replay

LEAST_CUT = 1 / 3
FEWEST_MISSES = 10
"""A third of fewer misses than this is too easily chance."""


def advise_flags(searched: Replay, unseen: Replay, policy: Policy) -> FlagAdvice | None:
    """Chooses flags on the searched traffic, and advises them if they also hold on the unseen."""
    now = unseen.experience(policy)
    if round(now.slo_missed * now.slo_requests) < FEWEST_MISSES:
        return None
    in_use = frozenset(map(StepFlags.of, unseen.capacities))
    profile = unseen.setup.profile
    choices = [StepFlags.of(flags.capacity(profile)) for flags in flag_choices(profile)]
    # vLLM refuses a step that could not hold one token of every sequence.
    least_budget = max(engine.max_num_seqs for engine in unseen.capacities)
    choices = [flags for flags in choices if flags.max_num_batched_tokens >= least_budget]
    best = min(
        (flags for flags in choices if {flags} != in_use),
        key=lambda flags: searched.with_flags(flags).experience(policy).penalty,
        default=None,
    )
    if best is None:
        return None
    missed = unseen.with_flags(best).experience(policy).slo_missed
    if missed > (1 - LEAST_CUT) * now.slo_missed:
        return None
    return FlagAdvice(best, now.slo_missed, missed, compared_with=in_use)
