"""The flags that we add to `engine.vllm_args`. A flag that the operator sets always wins."""

from collections.abc import Iterable, Mapping
from math import inf
from typing import Any

from ewsjf_ray.scheduling.objective import Slo
from ewsjf_ray.simulation.default_flags import CHUNKS, CHUNKS_IN_A_STEP, default_flags
from ewsjf_ray.simulation.hardware.model_config import read_model_config
from ewsjf_ray.simulation.profile import Profile
from ewsjf_ray.vllm_api.flags import BUDGET, THRESHOLD, context_length, count

CACHED_COUNTS = "enable-prompt-tokens-details"
"""Each reply then says how much of its prompt was cached, and the cache mirror learns from that."""
RETENTION = "prefix-cache-retention-interval"
EVERY_CHUNK = "None"
"""vLLM's word for keeping every state that it computes."""
WINDOWS_BETWEEN_STATES = 8
RETENTION_INTERVALS = (2048, 4096, 8192)
"""Each is a multiple of any block size that a model without Mamba layers can have."""
CONTEXT_MARGIN = 1.2
"""A profile's KV size is an estimate, so a context that only just fits may not."""

# vLLM's errors do not say who set a flag, so ours are known by their values. The lowest two step
# values are those that earlier starter configs were written with.
_OUR_VALUES: dict[str, tuple[Any, ...]] = {
    BUDGET: (2048, *(CHUNKS_IN_A_STEP * chunk for chunk in CHUNKS)),
    THRESHOLD: (512, *CHUNKS),
    RETENTION: RETENTION_INTERVALS,
}
_MAMBA_LAYERS = {"linear_attention", "mamba", "conv"}
_MAMBA_KEYS = ("mamba_d_state", "state_size", "ssm_state_size", "linear_attn_config")


def with_defaults(
    flags: Mapping[str, Any], profile: Profile, slo: Slo | None = None, model: str | None = None
) -> dict[str, Any]:
    """The normalized `flags`, over ours. `model` is what vLLM will load, if that is known."""
    config = _text_config(model)
    ours = _step_flags(flags, profile, slo, config) | {CACHED_COUNTS: True}
    if interval := _retention_interval(flags, config):
        ours[RETENTION] = interval
    return ours | dict(flags)


def flags_to_fit(profile: Profile) -> dict[str, Any]:
    """What a config must say for vLLM to start the engine that this profile describes."""
    flags: dict[str, Any] = {}
    if profile.tensor_parallel_size > 1:
        flags["tensor-parallel-size"] = profile.tensor_parallel_size
    if profile.max_model_len * CONTEXT_MARGIN > profile.kv_tokens:
        # vLLM refuses to start if its cache cannot hold the model's whole context.
        flags["max-model-len"] = "auto"
    return flags


def without_refused_defaults(flags: Mapping[str, Any], errors: Iterable[str]) -> dict[str, Any]:
    """Leaves out those of our flags that vLLM's errors name. The threshold goes with the budget."""
    text = " ".join(errors).replace("_", "-")
    named = {name for name in _OUR_VALUES if name in text}
    if BUDGET in named:
        named.add(THRESHOLD)
    refused = {name for name in named if flags.get(name) in _OUR_VALUES[name]}
    return {name: value for name, value in flags.items() if name not in refused}


def _step_flags(
    flags: Mapping[str, Any], profile: Profile, slo: Slo | None, config: Mapping[str, Any]
) -> dict[str, Any]:
    """The rule's two flags. Where the operator has set one of them, the other makes way."""
    if flags.get("enable-chunked-prefill") is False or flags.get("runner") == "pooling":
        # Without chunks, vLLM refuses a step that is shorter than the context.
        return {}
    chunk = count(flags, THRESHOLD, least=0)
    chunk = chunk or default_flags(profile, slo).long_prefill_token_threshold
    # vLLM refuses a budget below its number of sequences, and a threshold above its context.
    least_budget = max(CHUNKS_IN_A_STEP * CHUNKS[0], count(flags, "max-num-seqs") or 0)
    budget = count(flags, BUDGET) or max(CHUNKS_IN_A_STEP * chunk, least_budget)
    threshold = min(chunk, budget // CHUNKS_IN_A_STEP, _context(flags, config))
    return {BUDGET: budget, THRESHOLD: int(threshold)}


def _retention_interval(flags: Mapping[str, Any], config: Mapping[str, Any]) -> int | str | None:
    """How often a sliding-window or Mamba model should keep its state along a prompt.

    By itself vLLM keeps it only at the prompt's end, so a second question on the same document
    finds nothing cached. Each state takes cache memory, so they are kept well apart.
    """
    if flags.get("enable-prefix-caching") is False:
        return None
    listed = config.get("layer_types") or config.get("layers_block_type")
    layers = set(map(str, listed)) if isinstance(listed, list) else set()
    if layers & _MAMBA_LAYERS or any(key in config for key in _MAMBA_KEYS):
        # A number must be a multiple of a block size that vLLM works out only as it starts.
        return EVERY_CHUNK

    window = config.get("sliding_window")
    slides = "sliding_attention" in layers if layers else config.get("use_sliding_window", True)
    is_off = flags.get("disable-sliding-window") or flags.get("disable-hybrid-kv-cache-manager")
    if not (isinstance(window, int | float) and window > 0 and slides) or is_off:
        return None
    wanted = WINDOWS_BETWEEN_STATES * window
    return next((each for each in RETENTION_INTERVALS if each >= wanted), RETENTION_INTERVALS[-1])


def _context(flags: Mapping[str, Any], config: Mapping[str, Any]) -> float:
    length = context_length(flags) or config.get("max_position_embeddings")
    return length if isinstance(length, int) and length > 0 else inf


def _text_config(model: str | None) -> Mapping[str, Any]:
    """The language model's part of config.json. Empty if it cannot be read: vLLM will say why."""
    try:
        config = read_model_config(model) if model else {}
    except ValueError:
        return {}
    text_config = config.get("text_config")
    return text_config if isinstance(text_config, dict) else config
