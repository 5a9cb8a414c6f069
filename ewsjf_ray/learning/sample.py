"""A copy of recent requests, as columns: sizes and times, never text."""

from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from ewsjf_ray.learning.block_log import Runs
from ewsjf_ray.learning.timings import Timings
from ewsjf_ray.workloads.recording import trace_lines
from ewsjf_ray.workloads.trace import Trace, TraceRequest

ROW = np.dtype(
    [
        ("prompt_tokens", np.int64),
        ("length", np.int64),  # Uncached on arrival: what the queues sort by.
        ("streamed", np.bool_),
        ("sequences", np.int32),
        ("prompts", np.int32),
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
TAIL_BLOCKS = 2
"""A turn repeats the last one's prompt, but perhaps not its very end."""

Rows = NDArray[np.void]


@dataclass(frozen=True, slots=True)
class Sample:
    rows: Rows
    """In order of arrival, open requests included."""
    taken_at: float
    blocks: Sequence[Runs] = ()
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
            failed=np.isfinite(rows["ended_at"]) & np.isnan(rows["admitted_at"]),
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
        """A request is taken as the next turn of one whose prompt it extends, if that had ended."""
        rows = self.rows[kept]
        arrived_at, ended_at = rows["arrived_at"].tolist(), rows["ended_at"].tolist()
        sizes = rows[["prompt_tokens", "length", "sequences", "prompts"]].tolist()
        requests: list[TraceRequest] = []
        last_turn_of: dict[int, int] = {}
        followed: set[int] = set()
        for index, (output, (blocks, first_new)) in enumerate(
            zip(outputs[kept].tolist(), self._renumbered(kept), strict=True)
        ):
            prompt_tokens, length, sequences, prompts = sizes[index]
            request = TraceRequest(
                round(arrived_at[index] - arrived_at[0], 6),
                prompt_tokens,
                max(round(output), 1),
                blocks,
                sequences,
                prompts=prompts,
                cached_tokens=prompt_tokens - length if blocks else 0,
            )
            known = [block for block in blocks if block < first_new]
            last = last_turn_of.get(known[-1]) if known else None
            if last is not None and last not in followed and ended_at[last] <= arrived_at[index]:
                followed.add(last)
                pause_s = round(arrived_at[index] - ended_at[last], 6)
                request = request._replace(after=(last,), pause_s=pause_s)
            if request.after or (blocks and blocks[-1] >= first_new):
                last_turn_of.update(dict.fromkeys(blocks[-TAIL_BLOCKS:], index))
            requests.append(request)
        return Trace(requests, self.block_tokens)

    def _renumbered(self, kept: NDArray[np.bool_]) -> Iterator[tuple[tuple[int, ...], int]]:
        """Each row's ids, and the least that no earlier row has.

        Ids are hashes of text, which could confirm a guess at it, so they are numbered afresh.
        """
        numbers: dict[int, int] = {}

        @cache
        def renumber(run: bytes) -> list[int]:
            return [numbers.setdefault(block, len(numbers)) for block in array("q", run)]

        without = len(self.rows) - len(self.blocks)
        for position in np.flatnonzero(kept).tolist():
            first_new = len(numbers)
            runs = self.blocks[position - without] if position >= without else ()
            yield tuple(chain.from_iterable(map(renumber, runs))), first_new
