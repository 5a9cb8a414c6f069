"""A trace: when requests arrive and how big they are."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple


class TraceRequest(NamedTuple):
    arrived_at: float
    """Seconds from the start of the trace."""
    prompt_tokens: int
    output_tokens: int
    blocks: tuple[int, ...] = ()
    """One id for each `Trace.block_tokens` of the prompt. Equal ids mean equal prefixes."""


@dataclass(frozen=True, slots=True)
class Trace:
    requests: Sequence[TraceRequest]
    """In order of arrival."""
    block_tokens: int = 128
