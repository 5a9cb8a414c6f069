"""The settings of a model and its engines."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveInt,
    model_validator,
)
from yarl import URL

from ewsjf_ray.scheduling.objective import Slo
from ewsjf_ray.scheduling.validation import Seconds, Strict

EXTERNAL_KEY_ENV = "EWSJF_ENGINE_KEY"
DNS_PREFIX = "dns+"
"""Marks a URL that stands for every address of its host name."""


def _checked_url(url: str) -> str:
    """Its errors do not quote the URL, which may hold a password."""
    if not url.isprintable() or " " in url:
        raise ValueError("a URL may hold no space or control character")
    try:
        parts = URL(url.removeprefix(DNS_PREFIX))
    except ValueError:
        raise ValueError("not a valid URL") from None
    if parts.scheme not in ("http", "https") or not parts.raw_host:
        raise ValueError("must be http://HOST:PORT or https://HOST:PORT, perhaps after dns+")
    if "?" in url or "#" in url:
        raise ValueError("an engine's URL may have no query or fragment")
    return url


EngineUrl = Annotated[str, Field(max_length=2048), AfterValidator(_checked_url)]
GroupName = Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{1,32}$")]


class AutoscalingSettings(Strict):
    min_replicas: NonNegativeInt = 1
    max_replicas: PositiveInt | None = None
    """By default, as many as the cluster's GPUs hold when the application is deployed."""
    upscale_delay: Seconds = 30
    downscale_delay: Seconds = 600

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.max_replicas and self.min_replicas > self.max_replicas:
            raise ValueError("min_replicas is above max_replicas")
        return self


class GroupSettings(Strict):
    """Replicas of a model that differ from its others, as on another type of GPU."""

    accelerator_type: str | None = None
    replicas: Literal["auto"] | PositiveInt = "auto"
    autoscaling: AutoscalingSettings | None = None
    gpus: Literal["auto"] | NonNegativeFloat = "auto"
    profile: str | None = None
    vllm_args: dict[str, Any] = Field(default_factory=dict)
    env: dict[str, str] = Field(default_factory=dict)
    """Both are laid over the model's."""
    defaults: dict[str, Any] = Field(default_factory=dict)
    """Flags that yield to the model's. Ours for this group's GPU are added when deploying."""


class EngineSettings(Strict):
    backend: Literal["auto", "vllm", "simulated", "external"] = "auto"
    model: str = "meta-llama/Llama-2-13b-chat-hf"
    replicas: Literal["auto"] | PositiveInt = "auto"
    vllm_args: dict[str, Any] = Field(default_factory=dict)
    urls: list[EngineUrl] = Field(default_factory=list)

    command: list[str] | None = Field(default=None, min_length=1)
    """Replaces `vllm serve MODEL`; `{model}` stands for the model."""
    env: dict[str, str] = Field(default_factory=dict)
    gpus: Literal["auto"] | NonNegativeFloat = "auto"
    """For each replica. `auto` is the product of the parallel sizes in `vllm_args`."""
    cpus: NonNegativeFloat = 0
    accelerator_type: str | None = None
    """Ray's name for the type of GPU to run on, such as H100."""
    groups: dict[GroupName, GroupSettings] = Field(default_factory=dict)
    tokenizer: str | None = None
    profile: str = "llama2-13b-a100"
    """A built-in profile or a file: what `simulated` runs, and the prior of the cost model."""
    autoscaling: AutoscalingSettings | None = None
    startup_timeout: Seconds = 1800
    drain_timeout: Seconds = 600
    hang_timeout: Seconds = 120

    @model_validator(mode="after")
    def _fits_the_backend(self) -> Self:
        if self.backend == "external" and "urls" not in self.model_fields_set:
            raise ValueError(
                "the external backend needs at least one entry in urls, or `urls: []` if engines "
                "are to be added later"
            )
        if self.backend == "simulated" and self.urls:
            raise ValueError("urls cannot go with `backend: simulated`, which runs no model")
        if self.groups and self.backend == "external":
            raise ValueError("groups are for engines that this application starts")
        if self.groups and (self.autoscaling or self.replicas != "auto"):
            raise ValueError("with groups, give replicas or autoscaling in each group")
        return self


class ModelSettings(EngineSettings):
    """An entry of `models`."""

    model: str = Field(min_length=1)
    slo: Slo | None = None
    """In place of the application's."""
