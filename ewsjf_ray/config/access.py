"""Who may call, how much, and the log of their calls."""

from collections.abc import Iterable
from typing import Annotated, Self

from pydantic import Field, PositiveFloat, field_validator, model_validator

from ewsjf_ray.config.router import MIB
from ewsjf_ray.scheduling.request import DEFAULT_TENANT, PriorityName
from ewsjf_ray.scheduling.validation import Strict

API_KEY_ENV = "EWSJF_API_KEY"
ADMIN_KEY_ENV = "EWSJF_ADMIN_KEY"
EVERY_TENANT = "*"
"""In `tenant_limits`: the limits of each tenant that has no entry of its own."""

Limit = Annotated[int, Field(gt=0, le=2**53)]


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


class TenantLimits(Strict):
    """None is no limit."""

    tokens_per_minute: Limit | None = None
    requests_per_minute: Limit | None = None
    open_requests: Limit | None = None
    models: list[str] | None = None
    """Names of models, each with all its adapters, or of single adapters."""

    @field_validator("tokens_per_minute", "requests_per_minute", "open_requests", mode="before")
    @classmethod
    def _no_switch(cls, value: object) -> object:
        if isinstance(value, bool):
            raise ValueError("must be a whole number, or null for no limit")
        return value

    def allows_model(self, names: Iterable[str]) -> bool:
        return self.models is None or any(name in self.models for name in names)


class RequestLogSettings(Strict):
    path: Annotated[str, Field(min_length=1)] | None = None
    """A file on the head node. A relative path is under `state_dir`. None turns the log off."""
    max_bytes: Annotated[int, Field(ge=64 * 1024)] = 256 * MIB
    """Of the file and its predecessor together."""


class AccessSettings(Strict):
    keys: list[KeySettings] = Field(default_factory=list)
    tenant_weights: dict[str, PositiveFloat] = Field(default_factory=dict)
    tenant_limits: dict[str, TenantLimits | None] = Field(default_factory=dict)
    """An entry of None is as good as none, so that `user_config` can remove one of `args`."""
    request_log: RequestLogSettings = RequestLogSettings()

    def limits_of(self, tenant: str) -> TenantLimits | None:
        return self.tenant_limits.get(tenant) or self.tenant_limits.get(EVERY_TENANT)

    @property
    def named_tenants(self) -> frozenset[str]:
        with_keys = (key.tenant for key in self.keys)
        named = {DEFAULT_TENANT, *with_keys, *self.tenant_weights, *self.tenant_limits}
        return frozenset(named - {EVERY_TENANT})
