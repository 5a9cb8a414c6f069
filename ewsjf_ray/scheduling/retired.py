"""Keys of released policies whose mechanism is gone. They are checked, stored and returned, and do
nothing: harm and bids cover what they steered."""

from typing import Annotated

from pydantic import Field

from ewsjf_ray.scheduling.validation import Strict


class RetiredAdmission(Strict):
    prefill_steps: Annotated[float, Field(ge=0.1, le=16)] = 1.0
    pace_s: Annotated[float, Field(gt=0, le=1e4)] | None = None
    pace_hold_s: Annotated[float, Field(gt=0, le=1e6)] = 30.0
    lane: bool = True
    short_tokens: Annotated[int, Field(ge=1, le=10**9)] = 1
    long_share: Annotated[float, Field(gt=0, le=1)] = 0.75


class RetiredPlacement(Strict):
    by_length: bool = True
    patience: Annotated[float, Field(ge=0, le=1e3)] = 10.0
