"""A trace: when requests arrive and how big they are."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

from ewsjf_ray.scheduling.request import DEFAULT_TENANT, Priority


class TraceRequest(NamedTuple):
    arrived_at: float
    """Seconds from the start of the trace."""
    prompt_tokens: int
    output_tokens: int
    blocks: tuple[int, ...] = ()
    """One id for each `Trace.block_tokens` of the prompt. Equal ids mean equal prefixes."""
    sequences: int = 1
    """Its prompts times `n`. Each gives `output_tokens`."""
    after: tuple[int, ...] = ()
    """Earlier requests, by index, whose replies this one waits for. It is then sent `pause_s`
    after the last of them, and `arrived_at` only orders the trace."""
    pause_s: float = 0.0
    session: int | None = None
    """Only rivals that need a session id are told it."""
    prompts: int = 1
    """They share `prompt_tokens` between them."""
    cached_tokens: int = 0
    """When it was recorded. What no earlier request explains is in the caches from the start."""
    adapter: str | None = None
    tenant: str = DEFAULT_TENANT
    priority: Priority = Priority.NORMAL
    slo_ttft_s: float | None = None
    slo_tpot_s: float | None = None
    """Both from the caller's gateway. Each replaces that limit of the SLO."""


@dataclass(frozen=True, slots=True)
class Trace:
    requests: Sequence[TraceRequest]
    """In order of arrival."""
    block_tokens: int = 128
    warm_up_s: float = 0.0
    """Reports leave out what was sent, and answered, before this."""
    stop_at: float = inf
    """A closed loop has no end of its own. Whatever still waits then counts as waiting so long."""

    @property
    def measured_s(self) -> float | None:
        """Of a closed loop."""
        return self.stop_at - self.warm_up_s if self.stop_at < inf else None


class Followers:
    """Which requests of a trace may be sent, as the replies that they wait for come in."""

    def __init__(self, trace: Trace) -> None:
        self._awaited = [len(row.after) for row in trace.requests]
        self._followers: dict[int, list[int]] = {}
        for index, row in enumerate(trace.requests):
            for earlier in row.after:
                self._followers.setdefault(earlier, []).append(index)

    def freed_by(self, index: int) -> list[int]:
        followers = self._followers.pop(index, [])
        for follower in followers:
            self._awaited[follower] -= 1
        return [follower for follower in followers if not self._awaited[follower]]
