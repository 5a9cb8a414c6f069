"""The paper's monitor: a bounded history of request metadata."""

from math import nan
from zlib import crc32

import numpy as np

from ewsjf_ray.learning.block_log import BlockLog
from ewsjf_ray.learning.sample import ROW, Rows, Sample
from ewsjf_ray.scheduling.leases import Lease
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
        """Call after `Scheduler.submit`, which sets the length. A retry is not entered again."""
        if request in self._open:
            return
        # Sizing takes longer for some requests, so they may be submitted out of order.
        at = self._last_arrival = max(request.arrived_at, self._last_arrival)
        sizes = (
            request.sizes.prompt_tokens,
            request.length,
            request.sizes.streamed,
            request.sizes.sequences,
            request.sizes.prompts,
        )
        self._ring[self.arrivals % len(self._ring)] = (*sizes, at, nan, nan, nan, nan, 0, 0)
        self._open[request] = self.arrivals
        self.arrivals += 1
        self._held = min(self._held + 1, len(self._ring))
        self._blocks.append(request.sizes.blocks, self._held)
        if request.sizes.blocks:
            self._block_tokens = request.sizes.block_tokens

    def admitted(self, lease: Lease) -> None:
        if (row := self._row(lease.request)) is not None:
            row["admitted_at"] = lease.admitted_at
            row["first_token_at"] = nan if lease.request.sizes.streamed else lease.prefill_ends_at
            row["engine"] = crc32(lease.engine_id.encode())
            row["prefilled"] = lease.length

    def first_token(self, request: Request, now: float) -> None:
        if (row := self._row(request)) is not None:
            row["first_token_at"] = now

    def ended(self, request: Request, now: float, output_tokens: int | None = None) -> None:
        """Pass `output_tokens` only if the request ran to its end."""
        row = self._row(request)
        self._open.pop(request, None)
        if row is None:
            return
        row["ended_at"] = now
        if output_tokens is not None:
            row["output_tokens"] = output_tokens / request.sizes.sequences
            row["first_token_at"] = np.fmin(row["first_token_at"], now)
        elif not request.sizes.streamed:
            row["first_token_at"] = nan

    def latest(self, count: int) -> Rows:
        """A copy of the last `count` rows, oldest first."""
        count = min(count, self._held)
        stop = self.arrivals % len(self._ring)
        if count <= stop:
            return self._ring[stop - count : stop].copy()
        return np.concatenate([self._ring[stop - count :], self._ring[:stop]])

    def sample(self, count: int, now: float) -> Sample:
        rows = self.latest(count)
        return Sample(rows, now, self._blocks.latest(len(rows)), self._block_tokens)

    def resize(self, history: int) -> None:
        if history != len(self._ring):
            rows = self.latest(history)
            self._ring, self._held = np.zeros(history, ROW), len(rows)
            self._ring[np.arange(self.arrivals - len(rows), self.arrivals) % history] = rows

    def _row(self, request: Request) -> np.void | None:
        """None once the ring has come round to it."""
        number = self._open.get(request)
        if number is None or number < self.arrivals - self._held:
            return None
        return self._ring[number % len(self._ring)]
