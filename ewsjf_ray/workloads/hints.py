"""What a user says about a workload: how to read a log, and how to run sessions."""

from dataclasses import dataclass
from math import inf, isfinite
from typing import Literal

TimeUnit = Literal["s", "ms", "us", "ns"]
UNIT_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}


@dataclass(frozen=True, slots=True)
class Hints:
    """How to read a log. Whatever is not given is worked out from the file."""

    prompt: str | None = None
    output: str | None = None
    time: tuple[str, ...] = ()
    time_unit: TimeUnit | None = None
    block_tokens: int | None = None


@dataclass(frozen=True, slots=True)
class Users:
    count: int = 8
    duration_s: float = 3600.0
    """Measured, after a warm-up of a sixth of it."""
    pause_cap_s: float = 60.0
    pause_scale: float = 1.0
    """Applied after the cap."""
    size_scale: float = 1.0

    def __post_init__(self) -> None:
        for name, value in (("duration", self.duration_s), ("size scale", self.size_scale)):
            if not (isfinite(value) and value > 0):
                raise ValueError(f"the {name} must be a number above 0, not {value}")
        if not (self.pause_cap_s >= 0 and 0 <= self.pause_scale < inf):
            raise ValueError("the cap on pauses and their scale must be numbers from 0 up")
