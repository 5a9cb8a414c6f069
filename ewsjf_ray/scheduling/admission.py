"""The gate: whether one engine has room for one request now."""

from ewsjf_ray.scheduling.leases import EngineLoad
from ewsjf_ray.scheduling.policy import Admission


def has_prefill_room(engine: EngineLoad, length: int, rules: Admission) -> bool:
    """A request above the budget goes alone."""
    budget = rules.prefill_steps * engine.capacity.max_num_batched_tokens
    if not rules.lane:
        held = engine.short_step_tokens + engine.long_step_tokens
    elif length <= rules.short_tokens:
        held = engine.short_step_tokens
    else:
        held = engine.long_step_tokens
        budget *= rules.long_share
    return not held or held + engine.capacity.chunk(length) <= budget


def has_memory(
    engine: EngineLoad, kv_tokens: int, sequences: int, headroom: float, now: float
) -> bool:
    """An idle engine takes anything, so a request that can never fit gets the engine's own 400."""
    capacity = engine.capacity
    return not engine.leases or (
        engine.sequences + sequences <= capacity.max_num_seqs * (1 - headroom)
        and engine.kv_used(now) + kv_tokens <= capacity.kv_tokens * (1 - headroom)
    )
