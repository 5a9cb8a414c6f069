"""The scheduler's state at one moment, as plain data for status pages and metrics."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from statistics import fmean

from ewsjf_ray.scheduling.backlog.ordering import score_in
from ewsjf_ray.scheduling.backlog.queues import Queue
from ewsjf_ray.scheduling.cache.warm import WarmCache
from ewsjf_ray.scheduling.leases import EngineLoad
from ewsjf_ray.scheduling.request import Priority, Request


@dataclass(frozen=True, slots=True)
class QueueState:
    index: int
    min_len: int
    max_len: int
    mean_length: float
    bubble: bool
    waiting: int
    oldest_wait_s: float
    score: float


@dataclass(frozen=True, slots=True)
class EngineState:
    id: str
    draining: bool
    in_flight: int
    sequences: int
    max_num_seqs: int
    prefill_tokens: int
    kv_tokens: int
    kv_capacity: int
    cache_capacity: int
    """With host memory, and as corrected by vLLM's count of hits."""
    warm_tokens: int
    warm_contexts: int
    expected_hit_share: float | None
    real_hit_share: float | None
    prefill_cost: dict[str, float]
    """Its own step times, as learned."""


@dataclass(frozen=True, slots=True)
class CacheState:
    horizon_s: float
    warm_contexts: int
    """Idle, and kept."""
    waiting_contexts: int
    """Cold requests in the queue."""
    rotations: int
    expected_hit_share: float | None
    real_hit_share: float | None


@dataclass(frozen=True, slots=True)
class Snapshot:
    waiting: int
    in_flight: int
    queues: list[QueueState]
    engines: list[EngineState]
    cache: CacheState


def queue_state(queue: Queue, now: float) -> QueueState:
    # Batch work is meant to wait, and would set off any alert on the oldest wait.
    oldest = next((each for each in queue.waiting if each.priority is not Priority.BATCH), None)
    return QueueState(
        queue.index,
        *queue.span,
        bubble=queue.bubble,
        waiting=len(queue.waiting),
        oldest_wait_s=now - oldest.arrived_at if oldest else 0.0,
        score=score_in(queue, oldest, now) if oldest else 0.0,
    )


def engine_state(engine: EngineLoad, warm: WarmCache, now: float) -> EngineState:
    return EngineState(
        id=engine.id,
        draining=engine.draining,
        in_flight=len(engine.leases),
        sequences=engine.sequences,
        max_num_seqs=engine.capacity.max_num_seqs,
        prefill_tokens=engine.prefill_tokens,
        kv_tokens=round(engine.kv_used(now)),
        kv_capacity=engine.memory.capacity,
        cache_capacity=round(engine.cache_tokens),
        warm_tokens=round(engine.cache.warm_tokens()),
        warm_contexts=engine.cache.warm_contexts(warm.least_context),
        expected_hit_share=engine.accuracy.expected_hits.value,
        real_hit_share=engine.accuracy.real_hits.value,
        prefill_cost=engine.times.as_prefill_cost(),
    )


def cache_state(
    warm: WarmCache, backlog: Iterable[Request], engines: Sequence[EngineState]
) -> CacheState:
    waiting = (
        (each for each in backlog if each.priority is not Priority.BATCH) if warm.horizon else ()
    )
    return CacheState(
        horizon_s=warm.horizon,
        warm_contexts=sum(engine.warm_contexts for engine in engines),
        waiting_contexts=sum(warm.is_cold(request, request.length) for request in waiting),
        rotations=warm.rotations,
        expected_hit_share=_mean([engine.expected_hit_share for engine in engines]),
        real_hit_share=_mean([engine.real_hit_share for engine in engines]),
    )


def _mean(shares: Sequence[float | None]) -> float | None:
    known = [share for share in shares if share is not None]
    return fmean(known) if known else None
