"""Who may call, and how much."""

from typing import Annotated, Self

from pydantic import Field, PositiveFloat, model_validator

from ewsjf_ray.scheduling.request import DEFAULT_TENANT, PriorityName
from ewsjf_ray.scheduling.validation import Strict

API_KEY_ENV = "EWSJF_API_KEY"
ADMIN_KEY_ENV = "EWSJF_ADMIN_KEY"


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
