"""How many tokens of KV cache fit beside a model's weights."""

from math import ceil

from ewsjf_ray.simulation.hardware.gpus import GIB, Gpu
from ewsjf_ray.simulation.hardware.shape import VALUE_BYTES, ModelShape

MEMORY_UTILIZATION = 0.92
"""vLLM's default."""
CUDA_GRAPH_SHARE = 0.02
SAMPLER_BYTES_PER_LOGIT = 37.6
"""vLLM's working memory peaks in the sampler. From the KV size that it reported on an RTX 4090."""
LINK_BUFFER_BYTES = 0.4 * GIB
TYPICAL_CONTEXT = 4096
"""Memory that is kept for each sequence is spread over this many tokens."""
BLOCK_TOKENS = 16


def sequence_bytes(shape: ModelShape, gpus: int, kv_bytes: int, context: int) -> float:
    """What one sequence of this length takes on each GPU."""
    total = 0.0
    for group in shape.attention:
        kept_tokens = min(context, group.window or context)
        total += group.layers * group.cached_values(gpus) * kv_bytes * kept_tokens
    if linear := shape.linear_attention:
        total += linear.layers * linear.state_bytes / gpus
    return total


def token_bytes(shape: ModelShape, gpus: int, kv_bytes: int) -> float:
    """What one token of a typical context takes on each GPU."""
    return sequence_bytes(shape, gpus, kv_bytes, TYPICAL_CONTEXT) / TYPICAL_CONTEXT


def cache_bytes(
    shape: ModelShape, gpu: Gpu, gpus: int, *, max_num_seqs: int, utilization: float
) -> float:
    """What is left on each GPU for the KV cache. Negative if the model does not fit."""
    sampler_bytes = max_num_seqs * shape.vocabulary * SAMPLER_BYTES_PER_LOGIT
    widest = max((mlp.width for mlp in shape.mlps), default=0) / gpus
    activation_bytes = gpu.max_num_batched_tokens * (3 * widest + 4 * shape.width) * VALUE_BYTES
    return (
        gpu.memory_bytes * (utilization - CUDA_GRAPH_SHARE)
        - shape.size_bytes / gpus
        - max(sampler_bytes, activation_bytes)
        - (LINK_BUFFER_BYTES if gpus > 1 else 0)
    )


def mamba_block_tokens(shape: ModelShape, gpus: int, kv_bytes: int) -> int | None:
    """vLLM grows a hybrid model's blocks until one holds as many bytes as a layer's state."""
    if not (linear := shape.linear_attention):
        return None
    layer_token_bytes = shape.attention[0].cached_values(gpus) * kv_bytes
    return BLOCK_TOKENS * ceil(linear.state_bytes / gpus / layer_token_bytes / BLOCK_TOKENS)
