"""The scheduler's state at one moment, as plain data for status pages and metrics."""

from dataclasses import dataclass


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


@dataclass(frozen=True, slots=True)
class Snapshot:
    waiting: int
    in_flight: int
    queues: list[QueueState]
    engines: list[EngineState]
