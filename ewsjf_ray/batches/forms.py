"""What callers may send to the Files and Batch APIs."""

from typing import Annotated, Literal

from pydantic import BaseModel, Field, TypeAdapter, ValidationError, field_validator

from ewsjf_ray.batches.lines import ENDPOINTS
from ewsjf_ray.scheduling.validation import Seconds

DAY_S = 86_400
MAX_WINDOW_S = 30 * DAY_S
_SECONDS: TypeAdapter[float] = TypeAdapter(Seconds)

Metadata = Annotated[
    dict[Annotated[str, Field(max_length=64)], Annotated[str, Field(max_length=512)]],
    Field(max_length=16),
]


class Expiry(BaseModel):
    anchor: Literal["created_at"]
    seconds: int = Field(ge=3600, le=30 * DAY_S)


def kept_s(asked: Expiry | None, keep_s: float) -> int:
    """A caller may ask for less than the operator's `keep`, and not for more."""
    return max(int(min(asked.seconds, keep_s) if asked else keep_s), 1)


class NewBatch(BaseModel):
    input_file_id: str = Field(max_length=256)
    endpoint: str
    completion_window: str = Field(max_length=32)
    """OpenAI takes only `24h`."""
    metadata: Metadata | None = None
    output_expires_after: Expiry | None = None

    @property
    def window_s(self) -> float:
        return _SECONDS.validate_python(self.completion_window)

    @field_validator("endpoint")
    @classmethod
    def _is_queued(cls, endpoint: str) -> str:
        if endpoint not in ENDPOINTS:
            raise ValueError(f"must be one of {', '.join(ENDPOINTS)}")
        return endpoint

    @field_validator("completion_window")
    @classmethod
    def _is_duration(cls, window: str) -> str:
        try:
            is_valid = window[-1:].isalpha() and _SECONDS.validate_python(window) <= MAX_WINDOW_S
        except ValidationError:
            is_valid = False
        if not is_valid:
            raise ValueError("must be a duration such as 24h or 90m, of at most 30d")
        return window


class BatchesQuery(BaseModel):
    after: str | None = None
    limit: int = Field(20, ge=1, le=100)
    order: Literal["asc", "desc"] = "desc"


class FilesQuery(BatchesQuery):
    limit: int = Field(10_000, ge=1, le=10_000)
    purpose: str | None = None
