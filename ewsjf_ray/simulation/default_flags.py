"""The step flags that an engine gets when the operator sets none.

The rule, which docs/flags.md explains:

1. A chunk is the smallest power of two whose prefill takes twice as long as a decode step of
   a half-full engine. A long prompt then runs at two thirds of its full speed beside replies.
   It is doubled if a mixed step slows those replies by over a fifth of the chunk's own time.
2. It is at least 2,048 tokens if the SLO gives a long prompt little time to spare.
3. It is halved for as long as a step with one chunk is too slow for the SLO, but a long prompt
   keeps half of its full speed.
4. It always holds what the model cannot split: its largest image, or two of its Mamba blocks.
5. The step budget is two chunks, so that a short prompt can always join a long one.
"""

from ewsjf_ray.scheduling.objective import Objective, Slo
from ewsjf_ray.scheduling.request import Priority
from ewsjf_ray.simulation.engine import Flags
from ewsjf_ray.simulation.profile import Profile

CHUNKS = (1024, 2048, 4096, 8192)
"""A chunk of 512 and one decode would just miss vLLM's CUDA graphs, which end at 512 tokens."""
CHUNKS_IN_A_STEP = 2
DECODE_STEPS_IN_A_CHUNK = 2
MOST_MIXING_SHARE = 0.2
TYPICAL_SEQUENCES = 32
SHORT_PROMPT_TOKENS = 512
LONG_PROMPT_TOKENS = 4096
PREFILLS_IN_A_TIGHT_LIMIT = 3
CHUNK_FOR_A_TIGHT_LIMIT = 2048
"""Prompts that need several chunks share their steps, and so all of them finish late."""


def default_flags(profile: Profile, slo: Slo | None = None) -> Flags:
    """The step budget and the long-prefill threshold for this model, GPU and SLO."""
    times, chunks, slo = profile.times, usable_chunks(profile), slo or Slo()
    context_tokens = profile.kv_tokens / 2
    decode_s = times.decode_step(TYPICAL_SEQUENCES, context_tokens)

    def smallest_chunk_that_takes(seconds: float) -> int:
        return next((size for size in chunks if times.prefill(0, size) >= seconds), chunks[-1])

    chunk = smallest_chunk_that_takes(DECODE_STEPS_IN_A_CHUNK * decode_s)
    mixing_s = times.mixed_context_token_s * context_tokens
    if mixing_s > MOST_MIXING_SHARE * times.prefill(0, chunk):
        chunk = min(2 * chunk, chunks[-1])

    long_prefill_s = times.prefill(0, LONG_PROMPT_TOKENS)
    if _tightest(slo, LONG_PROMPT_TOKENS).ttft_s < PREFILLS_IN_A_TIGHT_LIMIT * long_prefill_s:
        chunk = max(chunk, CHUNK_FOR_A_TIGHT_LIMIT)

    # Such a step holds up a short prompt's first token, and the next token of every reply.
    step_limit_s = min(_tightest(slo, SHORT_PROMPT_TOKENS))
    least = smallest_chunk_that_takes(decode_s)
    while chunk > least and times.step(chunk, chunk**2, 0, 0) > step_limit_s:
        chunk //= 2
    return flags_with_chunk(chunk)


def _tightest(slo: Slo, prompt_tokens: int) -> Objective:
    """The lowest of each limit that any class gives a prompt of this length."""
    objectives = [slo.objective(prompt_tokens, priority) for priority in Priority]
    return Objective(
        ttft_s=min(objective.ttft_s for objective in objectives),
        tpot_s=min(objective.tpot_s for objective in objectives),
    )


def flag_choices(profile: Profile) -> list[Flags]:
    """Every set of flags that the rule could give this model. A plan or a tuner tries them all."""
    return [flags_with_chunk(chunk) for chunk in usable_chunks(profile)]


def flags_with_chunk(chunk: int) -> Flags:
    return Flags(
        max_num_batched_tokens=CHUNKS_IN_A_STEP * chunk, long_prefill_token_threshold=chunk
    )


def usable_chunks(profile: Profile) -> list[int]:
    least = least_chunk(profile)
    return [chunk for chunk in CHUNKS if chunk >= least] or [least]


def least_chunk(profile: Profile) -> int:
    """The lowest threshold that does not slow this model down.

    An image that is larger runs only when it is alone. A Mamba chunk is cut back to the end of a
    block, so with less than two blocks it can lose half of its tokens.
    """
    return max(profile.image_tokens or 0, 2 * (profile.mamba_block_tokens or 0))
