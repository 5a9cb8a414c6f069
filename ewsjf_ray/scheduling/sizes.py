"""How large a request is. The Router measures this once, and everything else passes it on."""

from msgspec import Struct
from msgspec.structs import force_setattr

BLOCK_TOKENS = 128


class Sizes(Struct, frozen=True, array_like=True, gc=False):
    prompt_tokens: int
    """Summed over the prompts of a batched call. At least 1, as an empty prompt takes a step."""
    max_output_tokens: int | None = None
    """For each sequence, where the caller set a limit."""
    sequences: int = 1
    """Its prompts times `n`."""
    prompts: int = 1
    streamed: bool = True
    blocks: tuple[int, ...] = ()
    """One id for each whole `block_tokens` of the prompt. Equal ids mean equal prefixes."""
    block_tokens: int = BLOCK_TOKENS

    def __post_init__(self) -> None:
        force_setattr(self, "prompt_tokens", max(self.prompt_tokens, 1))
        force_setattr(self, "sequences", max(self.sequences, 1))
        force_setattr(self, "prompts", max(self.prompts, 1))
        force_setattr(self, "blocks", self.blocks[: self.prompt_tokens // self.block_tokens])
