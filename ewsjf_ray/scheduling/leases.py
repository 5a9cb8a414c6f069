"""Capacity as leases: each is tied to one life of one engine, and is returned exactly once."""

from dataclasses import dataclass
from math import ceil

from ewsjf_ray.scheduling.cost import PrefillCost
from ewsjf_ray.scheduling.prefixes import PrefixIndex
from ewsjf_ray.scheduling.request import Request

READING_LIFETIME_S = 5.0


@dataclass(frozen=True, slots=True)
class Capacity:
    kv_tokens: int
    max_num_seqs: int = 256
    max_num_batched_tokens: int = 2048
    long_prefill_token_threshold: int = 0
    prefix_caching: bool = True
    async_scheduling: bool = False
    """It plans each step while the one before still runs."""
    host_kv_tokens: int = 0
    """Of `--kv-offloading-size`."""
    max_loras: int = 1

    def chunk(self, length: int) -> int:
        """The most that a prefill of this length takes from one step."""
        step = self.max_num_batched_tokens
        return min(length, step, self.long_prefill_token_threshold or step)


@dataclass(eq=False, slots=True)
class Lease:
    request: Request
    engine: "EngineLoad"
    admitted_at: float
    length: int
    """Prompt tokens that this engine has not cached."""
    output_tokens: int
    """The estimate that KV is held for, over all sequences."""
    short: bool
    promoted: bool
    """Chosen by the starvation guard."""
    prefill_ends_at: float = 0.0
    """An estimate. It stands in for the first token of a call that is not streamed."""

    @property
    def engine_id(self) -> str:
        return self.engine.id

    @property
    def kv_tokens(self) -> int:
        return self.request.prompt_tokens + self.output_tokens


class EngineLoad:
    """The leases of one engine, and their running totals."""

    def __init__(self, engine_id: str, capacity: Capacity) -> None:
        self.id = engine_id
        self.capacity = capacity
        self.draining = False
        self.prefixes = PrefixIndex(capacity.kv_tokens if capacity.prefix_caching else 0)
        self.leases: set[Lease] = set()
        self.prefilling: dict[Lease, None] = {}
        self.sequences = 0
        self.kv_tokens = 0
        self.prefill_tokens = 0
        self.short_step_tokens = 0
        self.long_step_tokens = 0
        self.long_prefills = 0
        self._certain_kv_tokens = 0
        self._prefill_clear_at = 0.0
        self._kv_correction = 0
        self._reading: tuple[float, int] | None = None
        self._reading_expires_at = 0.0

    def kv_used(self, now: float) -> int:
        if now >= self._reading_expires_at:
            return self.kv_tokens
        return max(self.kv_tokens + self._kv_correction, self._certain_kv_tokens)

    def take(self, lease: Lease, cost: PrefillCost) -> None:
        lease.prefill_ends_at = self._estimate_prefill_end(lease, cost)
        self.leases.add(lease)
        self.prefilling[lease] = None
        self._count_memory(lease, 1)
        self._count_prefill(lease, 1)
        self.prefixes.touch(lease.request)

    def end_prefill(self, lease: Lease) -> None:
        if lease in self.prefilling:
            del self.prefilling[lease]
            self._count_prefill(lease, -1)
            if lease.request.streamed and not self.prefilling:
                self._prefill_clear_at = 0.0

    def give_back(self, lease: Lease) -> bool:
        if lease not in self.leases:
            return False
        self.end_prefill(lease)
        self.leases.remove(lease)
        self._count_memory(lease, -1)
        self.prefixes.touch(lease.request)
        if not self.leases:
            self._prefill_clear_at = 0.0
        return True

    def correct(self, kv_usage: float, waiting: int, now: float, cost: PrefillCost) -> None:
        """Takes in polled metrics. A repeated reading may be frozen, so it is left to expire."""
        if (kv_usage, waiting) == self._reading:
            return
        self._reading = (kv_usage, waiting)
        self._reading_expires_at = now + READING_LIFETIME_S
        measured = round(kv_usage * self.capacity.kv_tokens)
        unseen = waiting - len(self.prefilling)
        mean_length = self._certain_kv_tokens / max(len(self.leases), 1)
        if unseen > 0:
            behind = unseen * (cost(mean_length) - cost.c0)
            self._prefill_clear_at = max(self._prefill_clear_at, now + behind)
        # vLLM allocates a prompt chunk by chunk, so what is in prefill may not show yet.
        pending = sum(lease.kv_tokens for lease in self.prefilling) + max(unseen, 0) * mean_length
        expected = min(max(self.kv_tokens, measured), measured + round(pending))
        self._kv_correction = expected - self.kv_tokens

    def _estimate_prefill_end(self, lease: Lease, cost: PrefillCost) -> float:
        start = max(self._prefill_clear_at, lease.admitted_at)
        work = cost(lease.length) - cost.c0
        if self.capacity.long_prefill_token_threshold:
            # Prefills advance side by side, a chunk each in every step.
            steps = ceil(lease.length / self.capacity.chunk(lease.length))
            return start + work + steps * cost(self.short_step_tokens + self.long_step_tokens)
        overhead = cost.c0 * lease.length / self.capacity.max_num_batched_tokens
        self._prefill_clear_at = start + work + overhead
        return self._prefill_clear_at

    def _count_memory(self, lease: Lease, sign: int) -> None:
        self.sequences += sign * lease.request.sequences
        self.kv_tokens += sign * lease.kv_tokens
        self._certain_kv_tokens += sign * lease.length

    def _count_prefill(self, lease: Lease, sign: int) -> None:
        self.prefill_tokens += sign * lease.length
        if lease.short:
            self.short_step_tokens += sign * self.capacity.chunk(lease.length)
        else:
            self.long_step_tokens += sign * self.capacity.chunk(lease.length)
            self.long_prefills += sign
