"""The scheduler's state at one moment, as plain data for status pages and metrics."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import fmean

from ewsjf_ray.scheduling.backlog.flows import Flows
from ewsjf_ray.scheduling.backlog.ordering import Ewsjf, score_of
from ewsjf_ray.scheduling.backlog.queues import Queue, QueueSet
from ewsjf_ray.scheduling.cache.warm import WarmCache
from ewsjf_ray.scheduling.leases import EngineLoad
from ewsjf_ray.scheduling.request import Request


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


def queue_states(queues: QueueSet, flows: Flows, now: float) -> Iterator[QueueState]:
    heads: dict[Queue, list[Request]] = {queue: [] for queue in queues.queues}
    for flow in flows:
        if isinstance(flow.ordering, Ewsjf):
            for queue, head in flow.ordering.heads():
                heads[queue].append(head)
    for queue, oldest in heads.items():
        yield QueueState(
            queue.index,
            *queue.span,
            bubble=queue.bubble,
            waiting=queue.depth,
            oldest_wait_s=max((now - each.arrived_at for each in oldest), default=0.0),
            score=max((score_of(queue, each, now) for each in oldest), default=0.0),
        )


def engine_state(engine: EngineLoad, warm: WarmCache, now: float) -> EngineState:
    warm_tokens = warm.tokens(engine, now)
    return EngineState(
        id=engine.id,
        draining=engine.draining,
        in_flight=len(engine.leases),
        sequences=engine.sequences,
        max_num_seqs=engine.capacity.max_num_seqs,
        prefill_tokens=engine.prefill_tokens,
        kv_tokens=engine.kv_used(now),
        kv_capacity=engine.kv_capacity,
        cache_capacity=round(engine.cache_tokens),
        warm_tokens=warm_tokens,
        warm_contexts=engine.cache.warm_contexts(warm.least_context),
        expected_hit_share=engine.hits.expected_share,
        real_hit_share=engine.hits.real_share,
    )


def cache_state(warm: WarmCache, flows: Flows, engines: Sequence[EngineState]) -> CacheState:
    waiting = (request for flow in flows for request in flow.by_age) if warm.horizon else ()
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
