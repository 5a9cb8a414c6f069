"""Every setting of the application, validated. docs/settings.md describes them."""

import re
from collections.abc import Mapping
from math import inf
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    ValidationError,
    field_validator,
    model_validator,
)

from ewsjf_ray.scheduling.backlog.ordering import OrderingName
from ewsjf_ray.scheduling.guard import Guard
from ewsjf_ray.scheduling.policy import Policy, Strict
from ewsjf_ray.scheduling.request import DEFAULT_TENANT

API_KEY_ENV = "EWSJF_API_KEY"
ADMIN_KEY_ENV = "EWSJF_ADMIN_KEY"
EXTERNAL_KEY_ENV = "EWSJF_ENGINE_KEY"
MIB = 1024 * 1024

_UNIT_SECONDS = {"ms": 1e-3, "s": 1, "m": 60, "h": 3600, "d": 86400}


def _seconds(value: object) -> object:
    if not isinstance(value, str):
        return value
    match = re.fullmatch(r"\s*(\d+(?:\.\d+)?)\s*(ms|s|m|h|d)?\s*", value)
    if not match:
        raise ValueError(f"{value!r} is not a duration such as 500ms, 30s, 10m or 2h")
    return float(match[1]) * _UNIT_SECONDS[match[2] or "s"]


Seconds = Annotated[float, BeforeValidator(_seconds), Field(gt=0)]
PriorityName = Literal["interactive", "normal", "batch"]
TuningMode = Literal["replay", "live"]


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


class GuardSettings(Strict):
    overdue_after: Seconds | None = Guard().overdue_after
    share: Annotated[float, Field(gt=0, lt=1)] = Guard().share
    rotation_share: Annotated[float, Field(gt=0, le=1)] = Guard().rotation_share


class SchedulerSettings(Strict):
    policy: OrderingName = "ewsjf"
    initial: Policy = Policy()
    """In force until one is tuned or set."""
    guard: GuardSettings = GuardSettings()


class Slo(Strict):
    """A request meets it if both its TTFT and its mean time per output token are within."""

    ttft: Seconds | None = None
    ttft_per_1k_tokens: Annotated[float, BeforeValidator(_seconds), Field(ge=0)] | None = None
    tpot: Seconds | None = None

    @field_validator("*", mode="before")
    @classmethod
    def _no_switch(cls, value: object) -> object:
        if isinstance(value, bool):
            raise ValueError("must be a duration such as 2s, or null")
        return value

    @model_validator(mode="after")
    def _can_be_met(self) -> Self:
        if self.ttft_per_1k_tokens == 0 and self.ttft is None:
            raise ValueError("ttft_per_1k_tokens of 0, without ttft, allows no time at all")
        return self

    @property
    def is_set(self) -> bool:
        return bool(self.ttft or self.ttft_per_1k_tokens or self.tpot)

    def ttft_limit(self, prompt_tokens: Any) -> Any:
        """Of one prompt, or of an array of them."""
        if not self.ttft_per_1k_tokens:
            return self.ttft or inf
        return (self.ttft or 0) + self.ttft_per_1k_tokens * (
            prompt_tokens + (prompt_tokens == 0)
        ) / 1000


class ModelSettings(EngineSettings):
    """An entry of `models`."""

    model: str = Field(min_length=1)
    slo: Slo | None = None
    """In place of the application's."""


class LearningSettings(Strict):
    history: PositiveInt = 100_000
    window: PositiveInt = 2_000
    repartition_every: Seconds = 600
    adjust_every: Seconds = 10


class LimitSettings(Strict):
    max_waiting: PositiveInt = 16_384
    max_waiting_bytes: PositiveInt = 2048 * MIB
    max_body_bytes: PositiveInt = 128 * MIB
    max_json_depth: PositiveInt = 256
    max_wait: Seconds = 600
    max_stall: Seconds = 60
    """A client that takes no byte for this long is dropped."""


class RouterSettings(Strict):
    replicas: PositiveInt = 1
    retries: NonNegativeInt = 2
    keepalive_after: Seconds | None = None
    """Send SSE comments to a stream that has waited this long."""
    image_tokens: PositiveInt = 1024


class KeySettings(Strict):
    """No config holds a key itself: only the variable that does, or the key's digest."""

    env: str | None = None
    sha256: Annotated[str, Field(pattern=r"^[0-9a-fA-F]{64}$")] | None = None
    tenant: str = DEFAULT_TENANT
    max_priority: PriorityName = "normal"
    gateway: bool = False
    """Trust this caller's llm-d headers."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.env is None) == (self.sha256 is None):
            raise ValueError("a key needs exactly one of env and sha256")
        return self


class AccessSettings(Strict):
    keys: list[KeySettings] = Field(default_factory=list)
    tenant_weights: dict[str, PositiveFloat] = Field(default_factory=dict)


class RewardSettings(Strict):
    """The lambdas of Eq. 5."""

    compactness: NonNegativeFloat = 0.02
    balance: NonNegativeFloat = 0.02
    proliferation: NonNegativeFloat = 0.01
    user: PositiveFloat = 1.0


class TuningSettings(Strict):
    every: Seconds | None = 600
    mode: TuningMode = "replay"
    trials: PositiveInt = 32
    max_cpus: PositiveInt = 4
    min_requests: PositiveInt = 500
    replay_engine_time: Seconds = 7200
    """A round replays the newest requests that take the engines this long, all told."""
    replay_requests: PositiveInt = 5_000
    """And no more than this many."""
    trial_interval: Seconds = 600
    """How long each trial runs in live mode."""
    min_gain: NonNegativeFloat = 0.03
    """The part of the user penalty that a winner must cut on unseen traffic."""
    watch: Seconds = 300
    """How long a promoted policy is watched for a rollback."""
    keep_rounds: PositiveInt = 20
    reward: RewardSettings = RewardSettings()


class Settings(Strict):
    engine: EngineSettings = EngineSettings()
    models: list[ModelSettings] = Field(default_factory=list)
    """In place of `engine`."""
    router: RouterSettings = RouterSettings()
    scheduler: SchedulerSettings = SchedulerSettings()
    learning: LearningSettings = LearningSettings()
    limits: LimitSettings = LimitSettings()
    access: AccessSettings = AccessSettings()
    tuning: TuningSettings = TuningSettings()
    slo: Slo = Slo()
    state_dir: str = "ewsjf_state"

    @model_validator(mode="after")
    def _engine_or_models(self) -> Self:
        if self.models and self.engine != EngineSettings():
            raise ValueError("engine and models are both set. Make engine an entry of models")
        return self

    @model_validator(mode="after")
    def _slo_within_limits(self) -> Self:
        slos = (self.slo, *(model.slo for model in self.models if model.slo))
        ttft, max_wait = max(slo.ttft or 0 for slo in slos), self.limits.max_wait
        if ttft > max_wait and max_wait < LimitSettings().max_wait:
            raise ValueError(
                f"slo.ttft allows {ttft:g} s, but limits.max_wait refuses a request after "
                f"{max_wait:g} s"
            )
        return self


def describe(error: ValidationError) -> str:
    """Each fault by its dotted name. Values are left out, as one might be a secret."""
    faults = []
    for fault in error.errors():
        name = ".".join(str(part) for part in fault["loc"])
        unknown = fault["type"] == "extra_forbidden"
        cause = "unknown key" if unknown else fault["msg"].removeprefix("Value error, ")
        faults.append(f"{name}: {cause}" if name else cause)
    return "; ".join(faults)


def load_settings(args: Mapping[str, Any]) -> Settings:
    try:
        return Settings.model_validate(args)
    except ValidationError as error:
        raise ValueError(f"Invalid ewsjf settings: {describe(error)}") from None
