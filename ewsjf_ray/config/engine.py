"""The settings of a model and its engines."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveInt, model_validator

from ewsjf_ray.scheduling.objective import Slo
from ewsjf_ray.scheduling.validation import Seconds, Strict

EXTERNAL_KEY_ENV = "EWSJF_ENGINE_KEY"


class AutoscalingSettings(Strict):
    min_replicas: PositiveInt = 1
    max_replicas: PositiveInt
    upscale_delay: Seconds = 30
    downscale_delay: Seconds = 600

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min_replicas > self.max_replicas:
            raise ValueError("min_replicas is above max_replicas")
        return self


class EngineSettings(Strict):
    backend: Literal["auto", "vllm", "simulated", "external"] = "auto"
    model: str = "meta-llama/Llama-2-13b-chat-hf"
    replicas: Literal["auto"] | PositiveInt = "auto"
    vllm_args: dict[str, Any] = Field(default_factory=dict)
    urls: list[Annotated[str, Field(pattern=r"^https?://[^/\s]+")]] = Field(default_factory=list)

    command: list[str] | None = Field(default=None, min_length=1)
    """Replaces `vllm serve MODEL`; `{model}` stands for the model."""
    env: dict[str, str] = Field(default_factory=dict)
    gpus: Literal["auto"] | NonNegativeFloat = "auto"
    """For each replica. `auto` is the product of the parallel sizes in `vllm_args`."""
    cpus: NonNegativeFloat = 0
    tokenizer: str | None = None
    profile: str = "llama2-13b-a100"
    """A built-in profile or a file: what `simulated` runs, and the prior of the cost model."""
    autoscaling: AutoscalingSettings | None = None
    startup_timeout: Seconds = 1800
    drain_timeout: Seconds = 600
    hang_timeout: Seconds = 120

    @model_validator(mode="after")
    def _urls_go_with_external(self) -> Self:
        if self.backend == "external" and not self.urls:
            raise ValueError("the external backend needs at least one entry in urls")
        if self.backend != "external" and self.urls:
            raise ValueError("urls are used only with `backend: external`")
        return self


class ModelSettings(EngineSettings):
    """An entry of `models`."""

    model: str = Field(min_length=1)
    slo: Slo | None = None
    """In place of the application's."""
