"""The prefix block ids of recent requests, within a budget of memory.

An agent's turn repeats nearly all the ids of its last, so equal runs of ids are stored once.
"""

from array import array
from collections import deque
from collections.abc import Sequence
from itertools import islice

MAX_BYTES = 32 * 1024 * 1024
RUN_BYTES = 16 * 8
BYTES_PER_RUN = RUN_BYTES + 160
"""With Python's own overhead."""

Runs = tuple[bytes, ...]


class BlockLog:
    def __init__(self) -> None:
        self._requests: deque[Runs] = deque()
        self._runs: dict[bytes, bytes] = {}
        self._uses: dict[bytes, int] = {}
        self._references = 0

    def append(self, blocks: Sequence[int], most_requests: int) -> None:
        packed = array("q", map(hash, blocks)).tobytes()
        parts = (packed[at : at + RUN_BYTES] for at in range(0, len(packed), RUN_BYTES))
        runs = tuple(self._runs.setdefault(part, part) for part in parts)
        for run in runs:
            self._uses[run] = self._uses.get(run, 0) + 1
        self._references += len(runs)
        self._requests.append(runs)
        while len(self._requests) > most_requests or self._bytes > MAX_BYTES:
            self._forget(self._requests.popleft())

    def latest(self, count: int) -> list[Runs]:
        """Oldest first. There may be fewer."""
        return list(islice(reversed(self._requests), count))[::-1]

    @property
    def _bytes(self) -> int:
        return BYTES_PER_RUN * len(self._runs) + 8 * self._references

    def _forget(self, runs: Runs) -> None:
        self._references -= len(runs)
        for run in runs:
            if uses := self._uses.pop(run) - 1:
                self._uses[run] = uses
            else:
                del self._runs[run]
