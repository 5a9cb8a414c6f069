"""All the settings together, and how they are read."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import (
    Field,
    ValidationError,
    model_validator,
)

from ewsjf_ray.config.access import AccessSettings
from ewsjf_ray.config.batches import BatchSettings
from ewsjf_ray.config.engine import EngineSettings, ModelSettings
from ewsjf_ray.config.router import LimitSettings, RouterSettings
from ewsjf_ray.config.scheduler import LearningSettings, SchedulerSettings
from ewsjf_ray.config.tuning import TuningSettings
from ewsjf_ray.scheduling.objective import Slo
from ewsjf_ray.scheduling.validation import Strict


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
    batches: BatchSettings = BatchSettings()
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
