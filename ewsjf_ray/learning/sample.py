"""A copy of recent requests, as columns: sizes and times, never text."""

from array import array
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ewsjf_ray.learning.timings import Timings
from ewsjf_ray.workloads.recording import trace_lines
from ewsjf_ray.workloads.trace import Trace, TraceRequest

ROW = np.dtype(
    [
        ("prompt_tokens", np.int64),
        ("length", np.int64),  # Uncached on arrival: what the queues sort by.
        ("streamed", np.bool_),
        ("arrived_at", np.float64),
        ("admitted_at", np.float64),
        ("first_token_at", np.float64),  # The scheduler's estimate, unless streamed.
        ("ended_at", np.float64),
        ("output_tokens", np.float64),  # For each sequence, if the request ran to its end.
        ("engine", np.int64),
        ("prefilled", np.int64),  # Uncached on that engine.
    ]
)
"""A float is NaN until it is known."""

Rows = NDArray[np.void]


@dataclass(frozen=True, slots=True)
class Sample:
    rows: Rows
    """In order of arrival, open requests included."""
    taken_at: float
    blocks: Sequence[bytes] = ()
    """Packed prefix block ids of the last rows. Earlier rows have none."""
    block_tokens: int = 128

    @property
    def completed(self) -> NDArray[np.bool_]:
        return np.isfinite(self.rows["output_tokens"])

    @property
    def demand(self) -> NDArray[np.bool_]:
        """All but what ended in an engine before any token: its 400s, above all."""
        rows = self.rows
        ended_in_engine = np.isfinite(rows["admitted_at"]) & np.isfinite(rows["ended_at"])
        return ~(ended_in_engine & np.isnan(rows["first_token_at"]))

    def timings(self) -> Timings:
        """A request with no first token counts with its wait so far, or starving it would pay."""
        rows = self.rows[self.demand]
        waited_until = np.fmin(rows["ended_at"], self.taken_at)
        return Timings(
            prompt_tokens=rows["prompt_tokens"],
            output_tokens=np.nan_to_num(rows["output_tokens"]).astype(np.int64),
            arrived_at=rows["arrived_at"],
            first_token_at=np.fmin(rows["first_token_at"], waited_until),
            finished_at=np.where(np.isfinite(rows["output_tokens"]), rows["ended_at"], np.nan),
        )

    def export(self) -> bytes:
        """The requests that ran to their end, as a trace file."""
        rows = self.rows[self.completed]
        first_token_at = np.where(rows["streamed"], rows["first_token_at"], np.nan)
        ends = {
            "wait_s": rows["admitted_at"],
            "ttft_s": first_token_at,
            "total_s": rows["ended_at"],
        }
        columns = {name: (at - rows["arrived_at"]).round(6).tolist() for name, at in ends.items()}
        trace = self._trace(self.completed, self.rows["output_tokens"])
        return b"".join(trace_lines(trace, columns))

    def offered_trace(self) -> Trace:
        """The whole demand, row for row as in `timings`. In an overload the completed requests
        alone would understate it, so the others borrow the output length of a completed one."""
        outputs = self.rows["output_tokens"]
        known = outputs[self.completed] if self.completed.any() else np.ones(1)
        borrowed = np.random.default_rng(0).choice(known, len(outputs))
        return self._trace(self.demand, np.where(self.completed, outputs, borrowed))

    def _trace(self, kept: NDArray[np.bool_], outputs: NDArray[np.float64]) -> Trace:
        # Ids are hashes of text, which could confirm a guess at it, so they are renumbered.
        numbers: dict[int, int] = {}
        packed = [b""] * (len(self.rows) - len(self.blocks)) + list(self.blocks)
        positions = np.flatnonzero(kept)
        times = self.rows["arrived_at"][positions]
        requests = [
            TraceRequest(
                round(float(arrived_at - times[0]), 6),
                int(self.rows["prompt_tokens"][at]),
                max(round(outputs[at]), 1),
                tuple(numbers.setdefault(block, len(numbers)) for block in array("q", packed[at])),
            )
            for at, arrived_at in zip(positions, times, strict=True)
        ]
        return Trace(requests, self.block_tokens)
