"""The built-in profiles."""

from ewsjf_ray.simulation.profile import Profile

REFERENCE = Profile(
    name="llama2-13b-a100",
    step_s=0.019,
    prefill_token_s=1.2e-4,
    prefill_token_squared_s=8e-9,
    decode_sequence_s=1e-4,
    context_token_s=5.5e-7,
    kv_tokens=55_000,
    max_model_len=8192,
)
PROFILES = {REFERENCE.name: REFERENCE}


def load_profile(name_or_path: str) -> Profile:
    return PROFILES[name_or_path]
