"""The paper's monitor: a bounded history of request metadata."""

from math import nan

import numpy as np

from ewsjf_ray.learning.block_log import BlockLog
from ewsjf_ray.learning.sample import BLANK_ROW, ROW, Rows, Sample, number_of
from ewsjf_ray.scheduling.leases import Lease
from ewsjf_ray.scheduling.objective import Ending, Slo
from ewsjf_ray.scheduling.request import Request


class Monitor:
    """A request is entered when it arrives. Were it entered when it ends, an overload would
    look like a stream of short, promptly served requests.

    The history is a ring in one array, so the garbage collector never has to walk it.
    """

    def __init__(self, history: int) -> None:
        self.arrivals = 0
        self._ring = np.zeros(history, ROW)
        self._held = 0
        self._open: dict[Request, int] = {}
        self._blocks = BlockLog()
        self._block_tokens = 128
        self._last_arrival = -np.inf

    def arrived(self, request: Request) -> None:
        """Opens its row, unless it is a retry. `Scheduler.submit` must have set its length."""
        if request in self._open:
            return
        # Sizing takes longer for some requests, so they may be submitted out of order.
        self._last_arrival = max(request.arrived_at, self._last_arrival)
        sizes, position = request.sizes, self.arrivals % len(self._ring)
        self._ring[position] = BLANK_ROW
        row = self._ring[position]
        row["arrived_at"] = self._last_arrival
        row["prompt_tokens"] = sizes.prompt_tokens
        row["length"] = request.length
        row["streamed"] = sizes.streamed
        row["sequences"] = sizes.sequences
        row["prompts"] = sizes.prompts
        row["priority"] = request.priority
        row["tenant"] = number_of(request.tenant)
        if request.adapter is not None:
            row["adapter"] = number_of(request.adapter)
        if request.ttft_s is not None:
            row["slo_ttft_s"] = request.ttft_s
        if request.tpot_s is not None:
            row["slo_tpot_s"] = request.tpot_s

        self._open[request] = self.arrivals
        self.arrivals += 1
        self._held = min(self._held + 1, len(self._ring))
        self._blocks.append(sizes.blocks, self._held)
        if sizes.blocks:
            self._block_tokens = sizes.block_tokens

    def admitted(self, lease: Lease) -> None:
        if (row := self._row(lease.request)) is not None:
            row["admitted_at"] = lease.admitted_at
            row["first_token_at"] = nan if lease.request.sizes.streamed else lease.prefill_ends_at
            row["engine"] = number_of(lease.engine_id)
            row["prefilled"] = lease.length
            row["disputed"] = lease.disputed_tokens

    def first_token(self, request: Request, now: float) -> None:
        if (row := self._row(request)) is not None:
            row["first_token_at"] = now

    def ended(
        self,
        request: Request,
        now: float,
        output_tokens: int | None = None,
        ending: Ending | None = None,
    ) -> None:
        """Closes its row. With no `ending`, it completed if there are `output_tokens`."""
        row = self._row(request)
        self._open.pop(request, None)
        if row is None:
            return
        if ending is None:
            ending = Ending.UNFINISHED if output_tokens is None else Ending.COMPLETED
        row["ended_at"] = now
        row["ending"] = ending.value
        if ending is Ending.COMPLETED:
            if output_tokens is not None:
                row["output_tokens"] = output_tokens / request.sizes.sequences
            if not row["first_token_at"] <= now:
                row["first_token_at"] = now
        elif ending is Ending.FAILED and not request.sizes.streamed:
            row["first_token_at"] = nan  # It was only an estimate.

    def latest(self, count: int) -> Rows:
        """A copy of the last `count` rows, oldest first."""
        count = min(count, self._held)
        stop = self.arrivals % len(self._ring)
        if count <= stop:
            return self._ring[stop - count : stop].copy()
        return np.concatenate([self._ring[stop - count :], self._ring[:stop]])

    def sample(self, count: int, now: float, slo: Slo | None = None) -> Sample:
        """The last `count` rows, with their prefixes."""
        rows = self.latest(count)
        return Sample(rows, now, slo or Slo(), self._blocks.latest(len(rows)), self._block_tokens)

    def resize(self, history: int) -> None:
        if history != len(self._ring):
            rows = self.latest(history)
            self._ring, self._held = np.zeros(history, ROW), len(rows)
            self._ring[np.arange(self.arrivals - len(rows), self.arrivals) % history] = rows

    def _row(self, request: Request) -> np.void | None:
        """The row of an open request. None if a newer request has overwritten it."""
        number = self._open.get(request)
        if number is None or number < self.arrivals - self._held:
            return None
        return self._ring[number % len(self._ring)]
