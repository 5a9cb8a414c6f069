"""What one engine can hold, and how it divides a step."""

from dataclasses import dataclass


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
    max_model_len: int | None = None

    def chunk(self, length: int, prompts: int = 1) -> int:
        """The most that a call of this length takes from one step."""
        step = self.max_num_batched_tokens
        return min(length, step, prompts * self.long_prefill_token_threshold or step)
