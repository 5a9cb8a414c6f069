"""A copy of recent requests, as columns: sizes and times, never text or names."""

from array import array
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import chain
from math import isnan
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

from ewsjf_ray.learning.block_log import Runs
from ewsjf_ray.learning.slo import has_objective, overshoots
from ewsjf_ray.learning.timings import Timings
from ewsjf_ray.scheduling.objective import Ending, Slo
from ewsjf_ray.scheduling.request import DEFAULT_TENANT, Priority
from ewsjf_ray.workloads.recording import trace_lines
from ewsjf_ray.workloads.trace import Trace, TraceRequest

ROW = np.dtype(
    [
        ("prompt_tokens", np.int64),
        ("length", np.int64),  # Uncached on arrival: what the queues sort by.
        ("streamed", np.bool_),
        ("sequences", np.int32),
        ("prompts", np.int32),
        ("priority", np.int8),
        ("tenant", np.uint32),  # Names are kept by `number_of`.
        ("adapter", np.uint32),  # 0 for the base model.
        ("slo_ttft_s", np.float64),  # Both from the caller's gateway.
        ("slo_tpot_s", np.float64),
        ("arrived_at", np.float64),
        ("admitted_at", np.float64),
        ("first_token_at", np.float64),  # The scheduler's estimate, unless streamed.
        ("ended_at", np.float64),
        ("ending", np.int8),  # The value of an `Ending`, and 0 while the request is open.
        ("output_tokens", np.float64),  # For each sequence, if the request ran to its end.
        ("engine", np.uint32),
        ("prefilled", np.int64),  # Uncached on that engine.
        ("disputed", np.int64),  # Those of them that our mirror of its cache had.
    ]
)
COLUMNS = ROW.names or ()
BLANK_ROW = np.array([tuple(np.nan if ROW[name].kind == "f" else 0 for name in COLUMNS)], ROW)[0]
"""A float is NaN until it is known."""
TAIL_BLOCKS = 2
"""A turn repeats the last one's prompt, but perhaps not its very end."""

Rows = NDArray[np.void]
Mask = NDArray[np.bool_]


def number_of(name: str) -> int:
    """What stands for a tenant, an adapter or an engine in a row."""
    return crc32(name.encode(errors="surrogatepass"))


@dataclass(frozen=True)
class Sample:
    rows: Rows
    """In order of arrival, open requests included."""
    taken_at: float
    slo: Slo = field(default_factory=Slo)
    blocks: Sequence[Runs] = ()
    """Packed prefix block ids of the last rows. Earlier rows have none."""
    block_tokens: int = 128

    @property
    def completed(self) -> Mask:
        """The requests that ran to their end, and whose engine counted their output."""
        return np.isfinite(self.rows["output_tokens"])

    @cached_property
    def demand(self) -> Mask:
        """The requests that the scheduler had to serve.

        That leaves out those that an engine refused, and those whose clients left the queue while
        they were still within their objectives.
        """
        rows, timings = self.rows, self._timings
        admitted = np.isfinite(rows["admitted_at"])
        refused = admitted & self._ended_as(Ending.FAILED) & np.isnan(rows["first_token_at"])
        in_time = has_objective(self.slo, timings) & np.isnan(overshoots(self.slo, timings))
        withdrawn = ~admitted & self._ended_as(Ending.UNFINISHED) & in_time
        return ~(refused | withdrawn)

    def timings(self) -> Timings:
        """What happened to the demand."""
        return self._timings.only(self.demand)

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

    def aliased(self, tenant_weights: Mapping[str, float]) -> dict[str, float]:
        """These weights, by the aliases that the tenants have in this sample's traces."""
        aliases = self._tenant_aliases
        numbered = {number_of(tenant): weight for tenant, weight in tenant_weights.items()}
        return {aliases[number]: numbered[number] for number in numbered.keys() & aliases.keys()}

    @cached_property
    def _timings(self) -> Timings:
        """A request with no first token counts with its wait so far, or starving it would pay."""
        rows = self.rows
        waited_until = np.fmin(rows["ended_at"], self.taken_at)
        return Timings(
            prompt_tokens=rows["prompt_tokens"],
            output_tokens=np.nan_to_num(rows["output_tokens"]).astype(np.int64),
            arrived_at=rows["arrived_at"],
            first_token_at=np.fmin(rows["first_token_at"], waited_until),
            finished_at=np.where(self._ended_as(Ending.COMPLETED), rows["ended_at"], np.nan),
            # A policy answers for what fails in the queue, and not for an engine that breaks.
            failed=self._ended_as(Ending.FAILED) & np.isnan(rows["admitted_at"]),
            priority=rows["priority"],
            slo_ttft_s=rows["slo_ttft_s"],
            slo_tpot_s=rows["slo_tpot_s"],
        )

    def _ended_as(self, ending: Ending) -> Mask:
        return np.equal(self.rows["ending"], ending.value)

    @cached_property
    def _tenant_aliases(self) -> dict[int, str]:
        return _aliases("tenant", self.rows["tenant"]) | {number_of(DEFAULT_TENANT): DEFAULT_TENANT}

    def _trace(self, kept: Mask, outputs: NDArray[np.float64]) -> Trace:
        """A request is taken as the next turn of one whose prompt it extends, if that had ended."""
        rows = self.rows[kept]
        column = {name: rows[name].tolist() for name in COLUMNS}
        arrived_at, ended_at = column["arrived_at"], column["ended_at"]
        adapters = _aliases("adapter", rows["adapter"][rows["adapter"] != 0])
        requests: list[TraceRequest] = []
        last_turn_of: dict[int, int] = {}
        followed: set[int] = set()
        for index, (output, (blocks, first_new)) in enumerate(
            zip(outputs[kept].tolist(), self._renumbered(kept), strict=True)
        ):
            prompt_tokens = column["prompt_tokens"][index]
            request = TraceRequest(
                arrived_at=round(arrived_at[index] - arrived_at[0], 6),
                prompt_tokens=prompt_tokens,
                output_tokens=max(round(output), 1),
                blocks=blocks,
                sequences=column["sequences"][index],
                prompts=column["prompts"][index],
                cached_tokens=prompt_tokens - column["length"][index] if blocks else 0,
                adapter=adapters.get(column["adapter"][index]),
                tenant=self._tenant_aliases[column["tenant"][index]],
                priority=Priority(column["priority"][index]),
                slo_ttft_s=_unless_nan(column["slo_ttft_s"][index]),
                slo_tpot_s=_unless_nan(column["slo_tpot_s"][index]),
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

    def _renumbered(self, kept: Mask) -> Iterator[tuple[tuple[int, ...], int]]:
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


def _aliases(kind: str, numbers: NDArray[np.uint32]) -> dict[int, str]:
    """Names such as `tenant-1`, in order of arrival. A checksum could confirm a guess at a name."""
    in_order = dict.fromkeys(numbers.tolist())
    return {number: f"{kind}-{place}" for place, number in enumerate(in_order, 1)}


def _unless_nan(value: float) -> float | None:
    return None if isnan(value) else value
