"""What all settings and policies are built from."""

import re
from typing import Annotated

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

_UNIT_SECONDS = {"ms": 1e-3, "s": 1, "m": 60, "h": 3600, "d": 86400}


def _seconds(value: object) -> object:
    if not isinstance(value, str):
        return value
    match = re.fullmatch(r"\s*(\d+(?:\.\d+)?)\s*(ms|s|m|h|d)?\s*", value)
    if not match:
        raise ValueError(f"{value!r} is not a duration such as 500ms, 30s, 10m or 2h")
    return float(match[1]) * _UNIT_SECONDS[match[2] or "s"]


Seconds = Annotated[float, BeforeValidator(_seconds), Field(gt=0)]
SecondsOrZero = Annotated[float, BeforeValidator(_seconds), Field(ge=0)]


class Strict(BaseModel):
    """Immutable, and refuses unknown keys, NaN and infinity by name."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
