"""The gate: whether one engine has room for one request now."""

from math import inf

from ewsjf_ray.scheduling.leases import EngineLoad
from ewsjf_ray.scheduling.policy import Admission


def prefill_opens_at(engine: EngineLoad, length: int, rules: Admission) -> float:
    """-inf if the engine has room for this prefill, and inf if that takes a first token.

    A request above the budget goes alone. One request may also go early, when a long prefill
    should be in its last step: to wait for that first token would leave a step part empty.
    """
    budget = rules.prefill_steps * engine.capacity.max_num_batched_tokens
    in_lane = rules.lane and length <= rules.short_tokens
    if in_lane:
        held = engine.short_step_tokens
    elif rules.lane:
        held, budget = engine.long_step_tokens, budget * rules.long_share
    else:
        held = engine.short_step_tokens + engine.long_step_tokens

    if not held or held + engine.capacity.chunk(length) <= budget:
        return -inf
    is_alone = engine.long_prefills == 1 and held == engine.long_step_tokens
    if in_lane or (held > budget and not is_alone):
        return inf
    return min(
        (lease.prefill_ends_at for lease in engine.prefilling if not lease.short), default=inf
    )


def has_memory(
    engine: EngineLoad, kv_tokens: int, sequences: int, headroom: float, now: float
) -> bool:
    """An idle engine takes anything, so a request that can never fit gets the engine's own 400."""
    capacity = engine.capacity
    return not engine.leases or (
        engine.sequences + sequences <= capacity.max_num_seqs * (1 - headroom)
        and engine.kv_used(now) + kv_tokens <= capacity.kv_tokens * (1 - headroom)
    )
