"""A batch beside other traffic: putting one into a trace, and what became of it."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ewsjf_ray.scheduling.request import Priority
from ewsjf_ray.simulation.setup import Result
from ewsjf_ray.workloads.trace import Trace
from ewsjf_ray.workloads.transforms import select


@dataclass(frozen=True, slots=True)
class BatchProgress:
    requests: int
    finished: int
    """By the other traffic's last arrival, or by its end if it all came at once."""
    requests_per_s: float
    """Until then, or until the batch ended if that was sooner."""


def with_batch(trace: Trace, batch: Trace) -> Trace:
    """The trace, with all of `batch` waiting in the batch class from its first arrival on.

    The two share no prefix.
    """
    has_blocks = [any(row.blocks for row in each.requests) for each in (trace, batch)]
    if all(has_blocks) and batch.block_tokens != trace.block_tokens:
        raise ValueError(
            f"the batch has prefix blocks of {batch.block_tokens} tokens and the workload of "
            f"{trace.block_tokens}, and one simulation has only one size"
        )
    unused_block = 1 + max(max(row.blocks, default=0) for row in trace.requests)
    new_ids: dict[int, int] = {}

    def renumbered(block: int) -> int:
        return new_ids.setdefault(block, unused_block + len(new_ids))

    lines = [
        row._replace(
            arrived_at=trace.requests[0].arrived_at,
            blocks=tuple(map(renumbered, row.blocks)),
            after=(),
            cached_tokens=0,
            priority=Priority.BATCH,
        )
        for row in batch.requests
    ]
    both = replace(
        trace,
        requests=[*trace.requests, *lines],
        block_tokens=batch.block_tokens if has_blocks[1] else trace.block_tokens,
    )
    others = len(trace.requests)
    return select(both, [0, *range(others, others + len(lines)), *range(1, others)])


def without_batch(trace: Trace) -> Trace:
    return select(trace, np.flatnonzero(~is_batch(trace)).tolist())


def has_batch_beside(trace: Trace) -> bool:
    """Whether it holds both batch work and other traffic."""
    return 0 < is_batch(trace).sum() < len(trace.requests)


def is_batch(trace: Trace) -> NDArray[np.bool_]:
    return np.array([row.priority is Priority.BATCH for row in trace.requests], np.bool_)


def batch_progress(trace: Trace, result: Result) -> BatchProgress:
    """How far the batch got while the other traffic ran."""
    in_batch, timings = is_batch(trace), result.timings
    requests = int(in_batch.sum())
    finished_at = timings.finished_at[in_batch[result.rows]]
    if trace.measured_s:
        # The timings of a closed loop leave out what finished in its warm-up.
        start, end = trace.warm_up_s, trace.stop_at
    else:
        start = float(timings.arrived_at[in_batch[result.rows]].min())
        others = timings.only(~in_batch[result.rows])
        end = float(others.arrived_at.max())
        if end <= start:
            end = float(others.finished_at.max())
    in_time = finished_at[finished_at <= end]
    unfinished = len(finished_at) - len(in_time)
    if not unfinished:
        end = float(in_time.max(initial=start))
    rate = len(in_time) / (end - start) if end > start else 0.0
    return BatchProgress(requests, finished=requests - unfinished, requests_per_s=rate)
