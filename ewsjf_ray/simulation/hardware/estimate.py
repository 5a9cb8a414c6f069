"""Adds up a model's kernels on a GPU into step times. Every amount here is that of one GPU."""

from dataclasses import fields

from ewsjf_ray.scheduling.step_times import StepTimes
from ewsjf_ray.simulation.hardware.gpus import (
    DECODE_PADDING_TOKENS,
    HALF_EXPERTS_PICKS,
    PREFILL_PADDING_TILES,
    Gpu,
)
from ewsjf_ray.simulation.hardware.memory import TYPICAL_CONTEXT
from ewsjf_ray.simulation.hardware.shape import VALUE_BYTES, Attention, ModelShape

FRONT_END_S = 7e-3
HOST_STEP_S = 5e-4
HOST_TOKEN_S = 3e-6
"""These three are what the kernels leave unexplained when an H100 serves one request at a time."""
FRONT_END_TOKEN_S = 1e-6
SCHEDULER_SEQUENCE_S = 2e-5
"""The tokenizer, and vLLM's Python for each decode, from benchmarks/validation/host_time.py."""

SMALL_KERNEL_S = 2.5e-6
SMALL_KERNELS = 4
"""In each layer: two norms, the rotary embedding and the activation."""
LINEAR_ATTENTION_KERNELS = 6
LINEAR_ATTENTION_PASSES = 12
"""How often a prompt token's values go to or from memory. From the kernels' source; not timed."""
SAMPLER_BYTES = 8
"""What the sampler reads and writes for each logit."""

Terms = dict[str, float]
"""What one part of the model adds to each field of `StepTimes`."""


def step_times(
    shape: ModelShape, gpu: Gpu, gpus: int, *, kv_bytes: int, async_scheduling: bool
) -> StepTimes:
    """`kv_bytes` is the size of one value in the KV cache."""
    parts = [
        _dense_layers(shape, gpu, gpus),
        _small_kernels(shape, gpu, gpus),
        _experts(shape, gpu, gpus),
        *(_attention(group, gpu, gpus, kv_bytes) for group in shape.attention),
        _linear_attention(shape, gpu, gpus),
        all_reduces(shape, gpu, gpus),
        _sampling(shape, gpu, gpus),
        host_times(async_scheduling=async_scheduling),
        {"front_end_s": FRONT_END_S, "front_end_token_s": FRONT_END_TOKEN_S},
    ]
    totals = {
        field.name: float(f"{sum(part.get(field.name, 0) for part in parts):.4g}")
        for field in fields(StepTimes)
    }
    return StepTimes(**totals)


def _dense_layers(shape: ModelShape, gpu: Gpu, gpus: int) -> Terms:
    # Weights of 4 bits, and of 8 on a GPU without FP8, are widened before they are multiplied.
    matmul = (shape.weight_bytes == 1 and gpu.matmul_fp8) or gpu.matmul
    matmuls = 2 * (shape.layers + sum(mlp.layers for mlp in shape.mlps))
    weights = shape.dense_weights / gpus
    return {
        "step_s": matmuls * matmul.latency_s,
        "weights_s": weights * shape.weight_bytes / matmul.bytes_per_s,
        "dense_token_s": 2 * weights / matmul.flops,
    }


def _small_kernels(shape: ModelShape, gpu: Gpu, gpus: int) -> Terms:
    """These take the time to move their values through memory."""
    norms = 2 * 4 * shape.layers * shape.width
    rotary = sum(2 * a.layers * (a.heads + a.kv_heads) * a.head_size for a in shape.attention)
    activations = sum(3 * mlp.layers * mlp.width for mlp in shape.mlps)
    token_s = (norms + (rotary + activations) / gpus) * VALUE_BYTES / gpu.matmul.bytes_per_s
    return {
        "step_s": shape.layers * SMALL_KERNELS * SMALL_KERNEL_S,
        "prefill_token_s": token_s,
        "decode_sequence_s": token_s,
    }


def _experts(shape: ModelShape, gpu: Gpu, gpus: int) -> Terms:
    if not (experts := shape.experts):
        return {"experts_half_tokens": 1}
    kernel = gpu.experts
    if shape.expert_weight_bytes < VALUE_BYTES:
        kernel = (gpu.experts_fp8 if shape.expert_weight_bytes == 1 else gpu.experts_4bit) or kernel
    weights = shape.expert_weights / gpus
    return {
        "step_s": experts.each.layers * kernel.latency_s,
        "experts_s": weights * shape.expert_weight_bytes / kernel.bytes_per_s,
        "experts_half_tokens": HALF_EXPERTS_PICKS * experts.count / experts.per_token,
        "dense_token_s": 2 * weights * experts.per_token / experts.count / kernel.flops,
    }


def _attention(group: Attention, gpu: Gpu, gpus: int, kv_bytes: int) -> Terms:
    kernel = gpu.attention
    # For one query to attend to one token, in one head of each layer.
    pair_s = group.layers * 4 * group.head_size / kernel.flops
    heads = group.heads / gpus
    read_s = group.layers * group.cached_values(gpus) * kv_bytes / kernel.bytes_per_s
    if group.latent_size:
        # Every head multiplies the whole latent vector twice, which can outlast reading it.
        read_s = max(read_s, group.layers * heads * 4 * group.latent_size / kernel.flops)
    terms = {
        "step_s": group.layers * kernel.latency_s,
        "prefill_token_s": heads * pair_s * PREFILL_PADDING_TILES * gpu.tile_queries / 2,
        "decode_sequence_s": read_s * DECODE_PADDING_TOKENS,
    }
    # A window that a typical context fills costs every token the same. A longer one is ignored.
    if (window := group.window) and window < TYPICAL_CONTEXT:
        terms["prefill_token_s"] += heads * pair_s * window
        terms["decode_sequence_s"] += read_s * window
        return terms

    terms["prefill_token_squared_s"] = heads * pair_s / 2
    terms["context_token_s"] = read_s
    # Beside a prefill, one multiprocessor takes each tile of queries through its whole context.
    tile_s = gpu.tile_queries * pair_s
    terms["serial_token_s"] = tile_s * gpu.multiprocessors
    if gpu.pads_decodes and not group.latent_size:
        terms["mixed_context_token_s"] = max(heads * tile_s - read_s, 0)
    return terms


def _linear_attention(shape: ModelShape, gpu: Gpu, gpus: int) -> Terms:
    """A decode reads its sequence's state and writes it back."""
    if not (group := shape.linear_attention):
        return {}
    byte_s = group.layers / gpus / gpu.attention.bytes_per_s
    return {
        "step_s": group.layers * LINEAR_ATTENTION_KERNELS * SMALL_KERNEL_S,
        "prefill_token_s": LINEAR_ATTENTION_PASSES * group.width * VALUE_BYTES * byte_s,
        "decode_sequence_s": 2 * group.state_bytes * byte_s,
    }


def all_reduces(shape: ModelShape, gpu: Gpu, gpus: int) -> Terms:
    """The GPUs sum their results twice in each layer, and then gather each sequence's logits."""
    if gpus == 1:
        return {}
    link, count = gpu.all_reduce[gpus], 2 * shape.layers
    token_s = count * shape.width * VALUE_BYTES / link.bytes_per_s
    logits_s = shape.vocabulary * VALUE_BYTES * (1 - 1 / gpus) / link.bytes_per_s
    return {
        "step_s": count * link.latency_s,
        "prefill_token_s": token_s,
        "decode_sequence_s": token_s + logits_s,
    }


def _sampling(shape: ModelShape, gpu: Gpu, gpus: int) -> Terms:
    """The output layer and the sampler see one token of each sequence."""
    weights, matmul = shape.vocabulary * shape.width / gpus, gpu.matmul
    sampler_s = shape.vocabulary * SAMPLER_BYTES / matmul.bytes_per_s
    return {
        "step_s": weights * VALUE_BYTES / matmul.bytes_per_s,
        "decode_sequence_s": 2 * weights / matmul.flops + sampler_s,
    }


def host_times(*, async_scheduling: bool) -> Terms:
    """Asynchronous scheduling does its work for each sequence while the GPU runs."""
    return {
        "step_s": HOST_STEP_S,
        "prefill_token_s": HOST_TOKEN_S,
        "decode_sequence_s": 0 if async_scheduling else SCHEDULER_SEQUENCE_S,
    }
