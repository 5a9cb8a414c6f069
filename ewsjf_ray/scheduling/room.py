"""Whether an engine has room for a request at all: memory, and a place in its steps.

No bid buys room. What an engine cannot start at once would wait in vLLM, out of our hands.
"""

from functools import lru_cache
from math import exp

from ewsjf_ray.scheduling.leases import EngineLoad
from ewsjf_ray.scheduling.request import Request
from ewsjf_ray.scheduling.step_times import StepTimes

MUCH_LONGER = 3
"""A request does not wait for a prefill of over this many times its own tokens."""
ROOM_FOR = 6
"""Headroom is never more than this many requests of the same size would take."""


def has_memory(
    engine: EngineLoad,
    request: Request,
    new_tokens: int,
    output_tokens: float,
    headroom: float,
    now: float,
) -> bool:
    """Whether its sequences and `new_tokens` fit, and leave the part `headroom` free of both.

    `output_tokens` is the length of a typical reply.
    """
    sizes, most_sequences, capacity = (
        request.sizes,
        engine.capacity.max_num_seqs,
        engine.memory.capacity,
    )
    sequences = sizes.sequences
    if sequences > 1:
        # vLLM runs a call's sequences in turns, so none needs over half an engine to start.
        sequences = min(sequences, (most_sequences + 1) // 2)
        new_tokens = min(new_tokens, max(capacity // 2, sizes.prompt_tokens // sizes.prompts))
    sequences += engine.sequences
    if most_sequences - sequences + 1 <= headroom * most_sequences:
        return False
    peak = peak_tokens(engine.kv_used(now) + new_tokens, sequences, output_tokens)
    return peak <= (1 - headroom) * capacity


def peak_tokens(tokens: float, sequences: int, output_tokens: float) -> float:
    """The most memory that running sequences will take, as they grow and some of them end.

    If each may end in any step alike, then after k steps they hold
    (tokens + sequences * k) * exp(-k / output_tokens), and this is the maximum of that.
    """
    growth = sequences * output_tokens
    return tokens if tokens >= growth else growth * exp(tokens / growth - 1)


def has_place(engine: EngineLoad, request: Request, length: int, overhead: float | None) -> bool:
    """Whether the next step has tokens to spare, and sharing it would be of any use.

    Prefills of one size that run side by side all end later. That pays only until the step is
    efficient, to within `overhead`, and the step's last place stays free for a shorter one. With
    None, the step is simply filled.
    """
    tokens = peer_tokens = 0
    for prefill in engine.forecast.prefills:
        taken = min(prefill.left, prefill.chunk)
        tokens += taken
        # One that is about to end is worth a moment's wait, however short this request is.
        left = prefill.request.length if prefill.overran else prefill.left
        if left <= max(MUCH_LONGER * length, prefill.chunk / MUCH_LONGER):
            peer_tokens += taken
    budget = engine.capacity.max_num_batched_tokens
    if tokens >= budget:
        return False
    if not peer_tokens or overhead is None:
        return True
    chunk = engine.capacity.chunk(length, request.sizes.prompts)
    return tokens + chunk < budget and peer_tokens < efficient_tokens(
        engine.times, budget, overhead
    )


@lru_cache(maxsize=1024)
def efficient_tokens(times: StepTimes, budget: int, overhead: float) -> int:
    """The smallest step in which a token costs at most `overhead` more than in a full one."""
    token_s = (1 + overhead) * times.step(budget, 0, 0, 0) / budget
    tokens = budget
    while (fewer := tokens * 7 // 8) and times.step(fewer, 0, 0, 0) <= fewer * token_s:
        tokens = fewer
    return tokens
