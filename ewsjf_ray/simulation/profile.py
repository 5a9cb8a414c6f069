"""One engine as the simulator knows it: its model and GPUs, its step times and what it holds."""

from dataclasses import fields
from typing import Any, Literal, Self

from pydantic import (
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    SerializerFunctionWrapHandler,
    field_validator,
    model_serializer,
    model_validator,
)

from ewsjf_ray.scheduling.step_times import StepTimes
from ewsjf_ray.scheduling.validation import Strict

FORMAT_VERSION = 2
A100_BYTES_PER_S = 1.5e12
HOST_BYTES_PER_S = 25e9
"""From the host's memory, over PCIe 4."""

Feature = Literal["experts", "sliding_window", "hybrid", "latent_attention", "quantized"]
"""A way in which a model differs from a dense transformer with 16-bit weights."""

_TIMES_KEYS = tuple(field.name for field in fields(StepTimes))


class Profile(Strict):
    """In a file, the fields of `times` stand beside the others."""

    format_version: Literal[1, 2] = 2
    name: str
    model: str | None = None
    gpu: str | None = None
    tensor_parallel_size: PositiveInt = 1
    """The GPUs of one engine."""
    features: tuple[Feature, ...] = ()

    times: StepTimes
    error: NonNegativeFloat | None = None
    """How far the step times may be off, as a part of them. None where that is unknown."""

    kv_tokens: PositiveInt
    kv_token_bytes: PositiveFloat | None = None
    """Over all the engine's GPUs."""
    max_model_len: PositiveInt
    max_num_batched_tokens: PositiveInt = 2048
    max_num_seqs: PositiveInt = 256
    async_scheduling: bool = False
    """vLLM's default on GPUs. A file without the key was fitted without it."""
    mamba_block_tokens: PositiveInt | None = None
    """A hybrid model's chunks stop at the ends of blocks of this size."""
    image_tokens: PositiveInt | None = None
    """The largest image, for a model that cannot split one between steps."""

    @model_validator(mode="before")
    @classmethod
    def _gather_times(cls, given: Any) -> Any:
        if not isinstance(given, dict) or "times" in given:
            return given
        times = {key: value for key, value in given.items() if key in _TIMES_KEYS}
        return {key: value for key, value in given.items() if key not in times} | {"times": times}

    @field_validator("times")
    @classmethod
    def _check_times(cls, times: StepTimes) -> StepTimes:
        for key in _TIMES_KEYS:
            if getattr(times, key) < 0:
                raise ValueError(f"{key} must not be negative")
        for key in ("step_s", "experts_half_tokens"):
            if not getattr(times, key):
                raise ValueError(f"{key} must be above 0")
        return times

    @model_serializer(mode="wrap")
    def _spread_times(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        flat: dict[str, Any] = {}
        for key, value in serialize(self).items():
            flat |= value if key == "times" else {key: value}
        return flat

    def changed(self, **changes: Any) -> Self:
        """A checked copy, with other values for any of a file's keys or for all of `times`."""
        current = dict(self) if "times" in changes else self.model_dump()
        return self.model_validate(current | changes)

    @property
    def tokens_per_gib(self) -> float:
        """Of the KV cache."""
        return 2**30 / max(self._token_bytes, 1024)

    def load_seconds(self, tokens: int) -> float:
        """From host memory. vLLM overlaps this with other work; here it holds up the step."""
        return tokens * self._token_bytes / (HOST_BYTES_PER_S * self.tensor_parallel_size)

    @property
    def _token_bytes(self) -> float:
        """A decode step reads each token once, so its time tells the size that a file omits."""
        return self.kv_token_bytes or self.times.context_token_s * A100_BYTES_PER_S
