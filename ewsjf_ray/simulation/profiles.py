"""Where a profile comes from: a model and a GPU, a built-in name, or a file."""

import json
import logging
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from itertools import product
from pathlib import Path

from pydantic import ValidationError

from ewsjf_ray.config import EngineSettings, describe
from ewsjf_ray.scheduling.step_times import StepTimes
from ewsjf_ray.simulation.hardware.derive import EngineOptions, derive_profile, read_shape
from ewsjf_ray.simulation.hardware.gpus import GPUS, Gpu, find_gpu
from ewsjf_ray.simulation.hardware.memory import mamba_block_tokens
from ewsjf_ray.simulation.hardware.shape import VALUE_BYTES, ModelShape
from ewsjf_ray.simulation.profile import FORMAT_VERSION, Profile

logger = logging.getLogger("ray.serve")

LLAMA_2_13B = "meta-llama/Llama-2-13b-chat-hf"
LLAMA_2_70B = "meta-llama/Llama-2-70b-chat-hf"
LLAMA_3_8B = "meta-llama/Llama-3.1-8B-Instruct"
LLAMA_3_70B = "meta-llama/Llama-3.1-70B-Instruct"


def profile_for(
    model: str, gpu: str, tensor_parallel_size: int = 1, options: EngineOptions | None = None
) -> Profile:
    """`model` is a Hub name, or a folder with a `config.json`.

    Raises ValueError, with the cause, for a model that does not fit or cannot be modelled.
    """
    figures = find_gpu(gpu)
    shape = read_shape(model)
    return derive_profile(model, shape, figures, tensor_parallel_size, options or EngineOptions())


def _built_in(name: str, model: str, gpu: str, gpus: int = 1) -> Profile:
    # Twice Llama-2's own context, to hold the mixed workload.
    context = 8192 if model in (LLAMA_2_13B, LLAMA_2_70B) else None
    return profile_for(model, gpu, gpus, EngineOptions(max_model_len=context)).changed(name=name)


REFERENCE = Profile(
    name="reference-13b-a100",
    model=LLAMA_2_13B,
    gpu="a100",
    times=StepTimes(
        step_s=0.019,
        prefill_token_s=1.2e-4,
        prefill_token_squared_s=8e-9,
        decode_sequence_s=1e-4,
        context_token_s=5.5e-7,
    ),
    kv_tokens=55_000,
    max_model_len=8192,
    async_scheduling=True,
)
"""A linear model in round numbers, for tests. It never changes."""

PROFILES = {
    profile.name: profile
    for profile in (
        REFERENCE,
        _built_in("llama2-13b-a100", LLAMA_2_13B, "a100"),
        _built_in("llama2-13b-a100-tp4", LLAMA_2_13B, "a100", gpus=4),
        _built_in("llama2-13b-h100", LLAMA_2_13B, "h100"),
        _built_in("llama2-70b-a100", LLAMA_2_70B, "a100", gpus=4),
        _built_in("llama3.1-8b-a100", LLAMA_3_8B, "a100"),
        _built_in("llama3.1-8b-h100", LLAMA_3_8B, "h100"),
        _built_in("llama3.1-70b-h100-tp4", LLAMA_3_70B, "h100", gpus=4),
    )
}


def load_profile(name_or_path: str) -> Profile:
    """Raises ValueError with the cause."""
    if name_or_path in PROFILES:
        return PROFILES[name_or_path]
    try:
        # Given bytes, json detects UTF-16 and byte-order marks.
        profile = Profile.model_validate(json.loads(Path(name_or_path).expanduser().read_bytes()))
    except FileNotFoundError:
        fault = f"neither a file nor a built-in profile ({', '.join(PROFILES)})"
    except OSError as error:
        fault = str(error.strerror)
    except ValidationError as error:
        fault = describe(error)
    except (ValueError, RecursionError) as error:
        fault = f"not JSON ({error})"
    else:
        if profile.max_model_len <= profile.kv_tokens:
            return profile
        fault = "max_model_len is above kv_tokens, so the longest request could never run"
    raise ValueError(f"profile {name_or_path}: {fault}")


def save_profile(profile: Profile, path: Path) -> None:
    current = profile.changed(format_version=FORMAT_VERSION)
    path.write_text(current.model_dump_json(indent=2) + "\n", encoding="utf-8")


def prior_profile(settings: EngineSettings, gpu: str | None = None) -> Profile:
    """The best guess at an engine before any of its requests has been timed.

    That is `engine.profile` where the user has chosen one, and else the profile of the engine's own
    model and GPU. `gpu` is a short name or a device's. It may wait for the Hub, and it never fails
    for a model or a GPU that it does not know.
    """
    stated = load_profile(settings.profile)
    if settings.profile != EngineSettings().profile or settings.backend == "simulated":
        return stated
    flags = {str(key).lstrip("-").replace("_", "-"): v for key, v in settings.vllm_args.items()}
    revision = flags.get("revision")
    if not (shape := _shape_if_known(settings.model, revision and str(revision))):
        return stated
    gpus = str(flags.get("tensor-parallel-size") or flags.get("tp") or 1)
    options = EngineOptions(
        kv_cache_dtype=str(flags.get("kv-cache-dtype")),
        quantization=flags.get("quantization"),
        async_scheduling=flags.get("async-scheduling") is not False,
    )
    # A model that does not fit with vLLM's defaults may have been given more of the memory.
    roomy = replace(options, gpu_memory_utilization=1)
    candidates = _likely_gpus(gpu) if settings.gpus != 0 else []
    for figures, tried in product(candidates, (options, roomy)):
        with suppress(ValueError):
            return derive_profile(settings.model, shape, figures, int(gpus), tried)
    return stated.changed(
        features=shape.features,
        image_tokens=shape.image_tokens,
        mamba_block_tokens=mamba_block_tokens(shape, 1, VALUE_BYTES),
    )


@lru_cache(maxsize=64)
def _shape_if_known(model: str, revision: str | None) -> ModelShape | None:
    try:
        return read_shape(model, revision)
    except ValueError as error:
        logger.info("Step times start from engine.profile, and are then learned: %s", error)
        return None


def _likely_gpus(name: str | None) -> list[Gpu]:
    """The one in a name such as `NVIDIA H100 NVL`, and then stand-ins for the live fit to mend."""
    named = [gpu for gpu in GPUS.values() if gpu.name in (name or "").lower()]
    return [*named, GPUS["a100"], GPUS["h200"]]
