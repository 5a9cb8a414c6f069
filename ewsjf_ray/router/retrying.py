"""Decides whether a call that an engine has failed or refused is tried again, and how soon."""

from collections.abc import Sequence
from typing import NamedTuple

from ewsjf_ray.protocol.messages import Setback
from ewsjf_ray.protocol.outcomes import Outcome
from ewsjf_ray.router.http.relay import Reply
from ewsjf_ray.vllm_api.probe import FULL_STATUSES

PAUSE_S = 0.5
"""Before an engine gets a call that it has failed or refused. It grows with each such attempt."""
LONGEST_PAUSE_S = 5.0


class Failure(NamedTuple):
    setback: Setback
    reply: Reply | None = None
    """The engine's own words, for the caller if the call is not tried again."""

    @classmethod
    def in_reply(cls, reply: Reply) -> "Failure | None":
        """None if any engine would have answered so."""
        if (reply.error_status or reply.status) in FULL_STATUSES:
            return cls(Setback.FULL, reply)
        return cls(Setback.ERROR, reply) if reply.outcome is Outcome.ENGINE_ERROR else None

    @property
    def is_only_a_delay(self) -> bool:
        """Then the call is tried for as long as it may wait. A stuck engine may just be slow."""
        return self.setback in (Setback.FULL, Setback.RECALLED)

    @property
    def retry_after(self) -> int | None:
        given = dict(self.reply.headers).get(b"retry-after", b"") if self.reply else b""
        return int(given) if given.isdigit() and len(given) < 6 else None


class Retries:
    """One call's failures since it arrived, or since its stream last broke."""

    def __init__(self, allowed: int, *lost_engines: str) -> None:
        self.avoid = frozenset(lost_engines)
        """Engines that get the call again only if there is no other."""
        self._left = allowed
        self._pauses = 0

    def pause_before_next(
        self, failure: Failure, engine_id: str, candidates: Sequence[str]
    ) -> float | None:
        """None if the call ends here. `candidates` are the engines that could take it now."""
        self.avoid |= {engine_id}
        has_untried = any(candidate not in self.avoid for candidate in candidates)
        if not failure.is_only_a_delay:
            would_fail_again = failure.setback is Setback.ERROR and not has_untried
            if would_fail_again or not self._left:
                return None
            self._left -= 1
        if has_untried:
            return 0.0
        if failure.setback is Setback.FULL:
            # All are full, and any of them may be the first to have room.
            self.avoid = frozenset({engine_id})
        self._pauses += 1
        return min(failure.retry_after or PAUSE_S * self._pauses, LONGEST_PAUSE_S)
