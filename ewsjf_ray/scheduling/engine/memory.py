"""One engine's KV cache: what our leases hold of it, corrected by what vLLM reports."""

from dataclasses import dataclass

READING_LIFETIME_S = 5.0
"""Several polls of an engine's metrics."""
CAPACITY_TOLERANCE = 1.15
CAPACITY_LEARNING_RATE = 0.1
MOST_CAPACITY = 16
"""Times the stated one."""


@dataclass(frozen=True, slots=True)
class Reading:
    kv_usage: float
    """vLLM's `kv_cache_usage_perc`, from 0 to 1."""
    waiting: int
    """Its `num_requests_waiting`."""


class Memory:
    def __init__(self, stated_tokens: int) -> None:
        self.capacity = stated_tokens
        """As stated, or more where the engine is seen to hold more."""
        self._stated_tokens = stated_tokens
        self._reading: Reading | None = None
        self._reading_expires_at = 0.0
        self._unexplained_tokens = 0.0
        self._last_computed = 0.0

    def used(self, leased_tokens: float, now: float) -> float:
        if now >= self._reading_expires_at:
            return leased_tokens
        return max(leased_tokens + self._unexplained_tokens, 0.0)

    def is_new(self, reading: Reading) -> bool:
        """A repeated reading may come from metrics that are frozen, so it is left to expire."""
        return reading != self._reading

    def read(self, reading: Reading, leased: float, in_prefill: float, now: float) -> None:
        """vLLM allocates a prompt chunk by chunk, so what is `in_prefill` may not show yet."""
        self._reading, self._reading_expires_at = reading, now + READING_LIFETIME_S
        # A reading may be older than the latest leases.
        computed = min(leased - in_prefill, self._last_computed)
        self._last_computed = leased - in_prefill
        self._learn_capacity(reading, computed)
        measured = reading.kv_usage * self.capacity
        self._unexplained_tokens = max(measured - leased, 0) + min(measured - computed, 0)

    def _learn_capacity(self, reading: Reading, computed: float) -> None:
        """A sliding-window, hybrid or Mamba model's stated size is for requests of one length.
        Others may take less for each token."""
        if reading.kv_usage < 0.1:
            return
        stated, seen = self._stated_tokens, computed / reading.kv_usage
        holds_more = seen > CAPACITY_TOLERANCE * stated and not reading.waiting
        target = min(seen, MOST_CAPACITY * stated) if holds_more else stated
        self.capacity += round(CAPACITY_LEARNING_RATE * (target - self.capacity))
