"""The built-in profiles, and profiles in files.

`python -m benchmarks.fit_profiles` derives the coefficients; docs/workloads.md says from what.
All are for A100-80GB. The Llama-2 contexts are twice the model's own, to hold the mixed workload.
"""

import json
from pathlib import Path

from pydantic import ValidationError

from ewsjf_ray.config import describe
from ewsjf_ray.scheduling.step_times import StepTimes
from ewsjf_ray.simulation.profile import Profile

REFERENCE = Profile(
    name="reference-13b-a100",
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
"""Llama-2-13B on one GPU in round numbers. It never changes, so that benchmarks stay comparable."""

_FITTED = (
    Profile(
        name="llama2-13b-a100",
        times=StepTimes(
            step_s=0.01871,
            prefill_token_s=1.147e-4,
            prefill_token_squared_s=8.077e-9,
            decode_sequence_s=1.059e-4,
            context_token_s=5.661e-7,
        ),
        kv_tokens=55_000,
        max_model_len=8192,
        async_scheduling=True,
    ),
    Profile(
        name="llama2-13b-a100-tp4",
        times=StepTimes(
            step_s=0.01564,
            prefill_token_s=3.784e-5,
            prefill_token_squared_s=2.019e-9,
            decode_sequence_s=2.363e-5,
            context_token_s=1.198e-7,
        ),
        kv_tokens=315_000,
        max_model_len=8192,
        async_scheduling=True,
    ),
    Profile(
        name="llama2-70b-a100",
        times=StepTimes(
            step_s=0.04219,
            prefill_token_s=1.817e-4,
            prefill_token_squared_s=1.008e-8,
            decode_sequence_s=8.416e-5,
            context_token_s=6.054e-7,
        ),
        kv_tokens=445_000,
        max_model_len=8192,
        async_scheduling=True,
    ),
    Profile(
        name="llama3.1-8b-a100",
        times=StepTimes(
            step_s=0.01223,
            prefill_token_s=6.958e-5,
            prefill_token_squared_s=1.307e-9,
            decode_sequence_s=6.902e-5,
            context_token_s=8.845e-8,
        ),
        kv_tokens=440_000,
        max_model_len=131_072,
        async_scheduling=True,
    ),
)
PROFILES = {profile.name: profile for profile in (REFERENCE, *_FITTED)}
DEPLOYMENTS = {
    "reference-13b-a100": ("meta-llama/Llama-2-13b-chat-hf", 1),
    "llama2-13b-a100": ("meta-llama/Llama-2-13b-chat-hf", 1),
    "llama2-13b-a100-tp4": ("meta-llama/Llama-2-13b-chat-hf", 4),
    "llama2-70b-a100": ("meta-llama/Llama-2-70b-chat-hf", 4),
    "llama3.1-8b-a100": ("meta-llama/Llama-3.1-8B-Instruct", 1),
}
"""The model that each stands for, and the GPUs of one engine."""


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
    path.write_text(profile.model_dump_json(indent=2) + "\n", encoding="utf-8")
