"""`ewsjf profile`: work out a simulator profile for a model on a GPU, with no GPU."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.console import Console

from ewsjf_ray.cli.errors import clear_errors, plain, tell
from ewsjf_ray.cli.options import JsonOption
from ewsjf_ray.simulation.hardware.gpus import GPUS, find_gpu
from ewsjf_ray.simulation.hardware.memory import MEMORY_UTILIZATION, TYPICAL_CONTEXT

if TYPE_CHECKING:
    from ewsjf_ray.simulation.profile import Profile

LIMITS = {
    "experts": "Mixture of experts: the times depend on how evenly your tokens pick the experts.",
    "sliding_window": "Sliding window: the KV size holds for contexts of about "
    f"{TYPICAL_CONTEXT:,} tokens. Longer ones fit more, and shorter ones fewer.",
    "hybrid": "Hybrid: its linear attention is worked out from bytes moved, and was never timed. "
    f"The KV size holds for contexts of about {TYPICAL_CONTEXT:,} tokens.",
    "latent_attention": "Latent attention: it is priced with ordinary attention's figures.",
    "quantized": "Quantized: vLLM's choice of kernel changes the times.",
}
"""What to know of each feature before trusting its profile."""


class KvCacheDtype(StrEnum):
    AUTO = "auto"
    FP8 = "fp8"


class Quantization(StrEnum):
    FP8 = "fp8"


@clear_errors()
def profile(
    model: Annotated[str, typer.Argument(help="A Hub name, or a folder with config.json.")],
    gpu: Annotated[str, typer.Option(help=f"One of {', '.join(GPUS)}.")],
    tensor_parallel_size: Annotated[int, typer.Option(min=1, help="GPUs of one engine.")] = 1,
    output: Annotated[
        Path | None, typer.Option(dir_okay=False, help="The file to write. Default: none.")
    ] = None,
    max_model_len: Annotated[
        int | None, typer.Option(min=128, help="Default: the model's, or as much as fits.")
    ] = None,
    max_num_seqs: Annotated[
        int | None, typer.Option(min=1, max=2**20, help="Default: vLLM's on that GPU.")
    ] = None,
    gpu_memory_utilization: Annotated[float, typer.Option(help="As in vLLM.")] = MEMORY_UTILIZATION,
    kv_cache_dtype: Annotated[KvCacheDtype, typer.Option(help="As in vLLM.")] = KvCacheDtype.AUTO,
    quantization: Annotated[
        Quantization | None, typer.Option(help="Default: what config.json says.")
    ] = None,
    async_scheduling: Annotated[
        bool, typer.Option(help="vLLM's default. Turn it off to model a release from 2025.")
    ] = True,
    as_json: JsonOption = False,
) -> None:
    """Work out a model's step times and KV size on a GPU, from its config.json."""
    from ewsjf_ray.simulation.hardware.derive import EngineOptions, derive_profile, read_shape
    from ewsjf_ray.simulation.profiles import save_profile

    if not 0 < gpu_memory_utilization <= 1:
        raise ValueError("--gpu-memory-utilization must be above 0 and at most 1")
    options = EngineOptions(
        max_model_len=max_model_len,
        max_num_seqs=max_num_seqs,
        gpu_memory_utilization=gpu_memory_utilization,
        kv_cache_dtype=kv_cache_dtype,
        quantization=quantization,
        async_scheduling=async_scheduling,
    )
    figures = find_gpu(gpu)
    shape = read_shape(model)
    derived = derive_profile(model, shape, figures, tensor_parallel_size, options)
    if output:
        save_profile(derived, output)

    if as_json:
        print(derived.model_dump_json(indent=2))
    else:
        lines = [*_summary(derived), *([f"Wrote {output}."] if output else [])]
        Console().print(plain("\n".join(lines)), soft_wrap=True)
    notes = [LIMITS[feature] for feature in derived.features]
    if derived.max_model_len < (context := max_model_len or shape.context):
        notes.append(
            f"The context of {context:,} tokens is above the KV size, so the profile's is "
            f"{derived.max_model_len:,}. vLLM may need that as its --max-model-len."
        )
    tell(notes)


def _summary(derived: "Profile") -> list[str]:
    times = derived.times
    first_token_s = times.front_end(1024) + times.step(1024, 1024**2, 0, 0)
    sequences = max(min(64, derived.kv_tokens // 1024, derived.max_num_seqs), 1)
    busy_step_s = times.decode_step(sequences, sequences * 1024)
    return [
        f"{derived.model} on {derived.tensor_parallel_size} x {derived.gpu}",
        f"KV cache: {derived.kv_tokens:,} tokens, with a context of {derived.max_model_len:,}",
        f"First token of a 1,024-token prompt, when idle: {1e3 * first_token_s:.0f} ms",
        f"Time per token: {1e3 * times.decode_step(1, 1024):.1f} ms alone, "
        f"and {1e3 * busy_step_s:.1f} ms with {sequences} such requests",
        f"These are estimates, which may be {derived.error:.0%} off. "
        "`ewsjf calibrate` measures a running engine.",
    ]
