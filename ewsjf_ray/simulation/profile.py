"""How long an engine's step takes, and how much the engine holds."""

from typing import Literal

from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt

from ewsjf_ray.scheduling.cost import PrefillCost
from ewsjf_ray.scheduling.policy import Strict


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

    def prefill_cost(self) -> PrefillCost:
        return PrefillCost(self.step_s, self.prefill_token_s, self.prefill_token_squared_s)
