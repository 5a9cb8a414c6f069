"""Lets a client's retry keep the age of the call that it gave up on.

Without this, a request that must wait longer than its client's timeout would start again at the
back each time, and never be served. It does no I/O and is told the time, so the manager and the
simulator share it.
"""

from collections import OrderedDict
from collections.abc import Hashable
from typing import NamedTuple

REMEMBERED_S = 120.0
"""Longer than the SDKs, Claude Code and Codex back off, which is a minute at most."""
MOST_REMEMBERED = 65_536


class _Abandoned(NamedTuple):
    arrived_at: float
    left_at: float


class Seniority:
    """A `prompt` is anything that is equal for a call and its retry, and for no other tenant's."""

    def __init__(self) -> None:
        self._abandoned: OrderedDict[Hashable, _Abandoned] = OrderedDict()

    def gave_up(self, prompt: Hashable, arrived_at: float, now: float) -> None:
        """Notes a call that ended unanswered: its client left, or was told to come back.

        Pass what `arrival_of` returned for it, so that its age carries over several retries.
        """
        self._forget_old(now)
        if earlier := self._abandoned.pop(prompt, None):
            arrived_at = min(arrived_at, earlier.arrived_at)
        self._abandoned[prompt] = _Abandoned(arrived_at, left_at=now)

    def arrival_of(self, prompt: Hashable, arrived_at: float, now: float) -> float:
        """When a new call counts as having arrived. Only one call inherits each age."""
        if not self._abandoned:
            return arrived_at
        self._forget_old(now)
        earlier = self._abandoned.pop(prompt, None)
        return min(arrived_at, earlier.arrived_at) if earlier else arrived_at

    def _forget_old(self, now: float) -> None:
        while self._abandoned:
            oldest = next(iter(self._abandoned.values()))
            if now - oldest.left_at <= REMEMBERED_S and len(self._abandoned) <= MOST_REMEMBERED:
                break
            self._abandoned.popitem(last=False)
