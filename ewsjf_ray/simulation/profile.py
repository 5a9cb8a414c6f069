"""How long an engine's step takes, and how much the engine holds."""

from typing import Literal

from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt

from ewsjf_ray.scheduling.cost import PrefillCost
from ewsjf_ray.scheduling.validation import Strict

GPU_BYTES_PER_S, HOST_BYTES_PER_S = 1.5e12, 25e9
"""An A100 reads its own memory, and the host's over PCIe 4."""


class Profile(Strict):
    format_version: Literal[1] = 1
    name: str

    step_s: PositiveFloat
    prefill_token_s: NonNegativeFloat
    prefill_token_squared_s: NonNegativeFloat
    decode_sequence_s: NonNegativeFloat
    context_token_s: NonNegativeFloat

    kv_tokens: PositiveInt
    max_model_len: PositiveInt
    max_num_batched_tokens: PositiveInt = 2048
    max_num_seqs: PositiveInt = 256
    async_scheduling: bool = False
    """vLLM's default on GPUs. A file without the key was fitted without it."""

    def step_seconds(
        self, prefill_tokens: int, prefill_squares: int, decoding: int, context_tokens: int
    ) -> float:
        """A chunk from token `i` to token `j` of a prompt adds j² - i² to `prefill_squares`."""
        return (
            self.step_s
            + self.prefill_token_s * prefill_tokens
            + self.prefill_token_squared_s * prefill_squares
            + self.decode_sequence_s * decoding
            + self.context_token_s * context_tokens
        )

    @property
    def tokens_per_gib(self) -> float:
        """Of KV. A decode step reads each token's once, so its time tells their size."""
        return 2**30 / max(self.context_token_s * GPU_BYTES_PER_S, 1024)

    def load_seconds(self, tokens: int) -> float:
        """From host memory. vLLM overlaps this with other work; here it holds up the step."""
        return tokens * self.context_token_s * GPU_BYTES_PER_S / HOST_BYTES_PER_S

    def prefill_cost(self) -> PrefillCost:
        return PrefillCost(
            self.step_s,
            self.prefill_token_s,
            self.prefill_token_squared_s,
            self.decode_sequence_s,
            self.context_token_s,
        )
