"""What the Router knows of a call once its body has been read."""

from dataclasses import dataclass

from ewsjf_ray.scheduling.sizes import BLOCK_TOKENS, Sizes
from ewsjf_ray.sizing.estimate import Features
from ewsjf_ray.vllm_api.routes import Format


@dataclass(slots=True)
class Size:
    body: bytes
    """What the engine gets."""
    prompt_tokens: int
    sequences: int = 1
    prompts: int = 1
    max_output_tokens: int | None = None
    streamed: bool = False
    hide_usage: bool = False
    """We asked the engine for usage, and the caller did not."""
    may_resume: bool = False
    """If its engine is lost, another may carry on the stream."""
    hide_token_ids: bool = False
    """We asked the engine for token ids, and the caller did not."""
    blocks: tuple[int, ...] = ()
    block_tokens: int = BLOCK_TOKENS
    fingerprint: int = 0
    """Equal for calls with the same prompts, such as a client's retries. 0 if they are unread."""
    overlong: bool = False
    """Certainly past the context length, so the engine will refuse it without any work."""
    is_exact: bool = False
    """Its prompts were rendered and tokenized as the engine will do it."""
    is_checkable: bool = False
    """The engine's count should equal ours. It need not with media or truncation, say."""
    features: Features | None = None
    """What an estimate was made from, if the engine's count can correct it."""
    format: Format = Format.CHAT
    model: str | None = None
    """The application's name for it. None if it has several, and the body names none."""
    adapter: str | None = None
    previous_response: str | None = None
    background: bool = False
    names_itself: bool = False
    """The body has a `request_id`."""

    @property
    def sizes(self) -> Sizes:
        return Sizes(
            prompt_tokens=self.prompt_tokens,
            max_output_tokens=self.max_output_tokens,
            sequences=self.sequences,
            prompts=self.prompts,
            streamed=self.streamed and not self.background,
            blocks=self.blocks,
            block_tokens=self.block_tokens,
        )
