"""A profile for a model on some GPUs."""

from dataclasses import dataclass, replace

from ewsjf_ray.simulation.hardware import memory
from ewsjf_ray.simulation.hardware.architectures import shape_of
from ewsjf_ray.simulation.hardware.estimate import step_times
from ewsjf_ray.simulation.hardware.gpus import GIB, Gpu
from ewsjf_ray.simulation.hardware.model_config import read_model_config
from ewsjf_ray.simulation.hardware.shape import VALUE_BYTES, ModelShape
from ewsjf_ray.simulation.profile import Feature, Profile

PARALLEL_SIZES = (1, 2, 4, 8)
"""Within one node."""

MEASURED_GPU_ERROR = 0.1
OTHER_GPU_ERROR = 0.15
PARALLEL_ERROR = 0.2
FEATURE_ERRORS: dict[Feature, float] = {
    "quantized": 0.2,
    "experts": 0.25,
    "sliding_window": 0.25,
    "hybrid": 0.35,
    "latent_attention": 0.35,
}
"""How far step times may be off: the largest that applies. docs/profiles.md has the evidence."""


@dataclass(frozen=True, slots=True)
class EngineOptions:
    """The `vllm serve` flags that change a profile. None is vLLM's default."""

    max_model_len: int | None = None
    max_num_seqs: int | None = None
    gpu_memory_utilization: float = memory.MEMORY_UTILIZATION
    kv_cache_dtype: str = "auto"
    quantization: str | None = None
    """Only `fp8` changes a model as it loads. Any other is read from its config.json."""
    async_scheduling: bool = True

    @property
    def kv_bytes(self) -> int:
        return 1 if self.kv_cache_dtype.startswith("fp8") else VALUE_BYTES


def read_shape(model: str, revision: str | None = None) -> ModelShape:
    config = read_model_config(model, revision)
    try:
        return shape_of(config)
    except ValueError as error:
        raise ValueError(
            f"cannot model {model}: {error}. `ewsjf calibrate` measures any running engine"
        ) from None


def derive_profile(
    model: str, shape: ModelShape, gpu: Gpu, gpus: int, options: EngineOptions
) -> Profile:
    """Raises ValueError if vLLM could not run the model on these GPUs."""
    if gpus not in PARALLEL_SIZES:
        raise ValueError(f"the tensor-parallel size must be 1, 2, 4 or 8, not {gpus}")
    if not _splits(shape, gpus):
        raise ValueError(f"the attention heads of {model} do not divide among {gpus} GPUs")
    if options.quantization == "fp8" and "quantized" not in shape.features:
        shape = replace(shape, weight_bytes=1, expert_weight_bytes=1)
    if not _fits(shape, gpu, gpus, options):
        raise ValueError(_why_no_fit(model, shape, gpu, gpus, options))

    kv_tokens = _kv_tokens(shape, gpu, gpus, options)
    errors = [MEASURED_GPU_ERROR if gpu.has_measured_runs else OTHER_GPU_ERROR]
    errors += [PARALLEL_ERROR] if gpus > 1 else []
    errors += [FEATURE_ERRORS[feature] for feature in shape.features]
    return Profile(
        name=_name(model, gpu, gpus),
        model=model,
        gpu=gpu.name,
        tensor_parallel_size=gpus,
        features=shape.features,
        times=step_times(
            shape, gpu, gpus, kv_bytes=options.kv_bytes, async_scheduling=options.async_scheduling
        ),
        error=max(errors),
        kv_tokens=kv_tokens,
        kv_token_bytes=gpus * memory.token_bytes(shape, gpus, options.kv_bytes),
        max_model_len=min(options.max_model_len or shape.context, kv_tokens),
        max_num_batched_tokens=gpu.max_num_batched_tokens,
        max_num_seqs=options.max_num_seqs or gpu.max_num_seqs,
        async_scheduling=options.async_scheduling,
        mamba_block_tokens=memory.mamba_block_tokens(shape, gpus, options.kv_bytes),
        image_tokens=shape.image_tokens,
    )


def _name(model: str, gpu: Gpu, gpus: int) -> str:
    last_part = model.removesuffix("config.json").rstrip("/").rpartition("/")[2] or "model"
    return f"{last_part.lower()}-{gpu.name}" + (f"-tp{gpus}" if gpus > 1 else "")


def _splits(shape: ModelShape, gpus: int) -> bool:
    return all(
        group.heads % gpus == 0 and (group.kv_heads % gpus == 0 or gpus % group.kv_heads == 0)
        for group in shape.attention
    )


def _cache_bytes(shape: ModelShape, gpu: Gpu, gpus: int, options: EngineOptions) -> float:
    return memory.cache_bytes(
        shape,
        gpu,
        gpus,
        max_num_seqs=options.max_num_seqs or gpu.max_num_seqs,
        utilization=options.gpu_memory_utilization,
    )


def _kv_tokens(shape: ModelShape, gpu: Gpu, gpus: int, options: EngineOptions) -> int:
    token_bytes = memory.token_bytes(shape, gpus, options.kv_bytes)
    tokens = int(_cache_bytes(shape, gpu, gpus, options) / token_bytes)
    return tokens - tokens % memory.BLOCK_TOKENS


def _fits(shape: ModelShape, gpu: Gpu, gpus: int, options: EngineOptions) -> bool:
    """Whether one request of the stated context length does, or else one of a typical length."""
    context = options.max_model_len or min(memory.TYPICAL_CONTEXT, shape.context)
    needed = memory.sequence_bytes(shape, gpus, options.kv_bytes, context)
    return _splits(shape, gpus) and _cache_bytes(shape, gpu, gpus, options) >= needed


def _why_no_fit(model: str, shape: ModelShape, gpu: Gpu, gpus: int, options: EngineOptions) -> str:
    kv_tokens = _kv_tokens(shape, gpu, gpus, options)
    room = f"room for only {kv_tokens:,} tokens" if kv_tokens > 0 else "no room for a KV cache"
    larger = [size for size in PARALLEL_SIZES if size > gpus and _fits(shape, gpu, size, options)]
    advice = (
        f"It fits with --tensor-parallel-size {larger[0]}"
        if larger
        else "It fits no node of these GPUs"
    )
    if kv_tokens > 0:
        advice += ". A lower --max-model-len or --max-num-seqs also makes room"
    return (
        f"{model} does not fit {gpus} x {gpu.name}: its weights take "
        f"{shape.size_bytes / GIB:.0f} of {gpus * gpu.memory_bytes / GIB:.0f} GiB, "
        f"which leaves {room}. {advice}"
    )
