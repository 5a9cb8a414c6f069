"""What the scheduler knows of a request: sizes and times, never text."""

from dataclasses import dataclass, field
from enum import IntEnum

DEFAULT_TENANT = "default"


class Priority(IntEnum):
    """A class is served only while every class before it has nothing waiting."""

    INTERACTIVE = 0
    NORMAL = 1
    BATCH = 2


@dataclass(eq=False, slots=True)
class Request:
    arrived_at: float
    prompt_tokens: int
    """Summed over the prompts of a batched call."""
    max_output_tokens: int | None = None
    """For each sequence, where the caller set a limit."""
    sequences: int = 1
    """Its prompts times `n`."""
    prompts: int = 1
    streamed: bool = True
    blocks: tuple[int, ...] = ()
    """One id for each `block_tokens` of the prompt. Equal ids mean equal prefixes."""
    block_tokens: int = 128
    tenant: str = DEFAULT_TENANT
    priority: Priority = Priority.NORMAL
    adapter: str | None = None
    """Its LoRA adapter."""
    pinned_to: str | None = None
    """The engine that holds state which it needs. While that one lives, no other gets it."""
    avoid: frozenset[str] = frozenset()
    """Engines that have failed this request. They get it again only if there is no other."""

    length: int = field(init=False, default=0)
    """The paper's `b`, set on submission: the prompt tokens that no engine has cached."""
    serial: int = field(init=False, default=0)
    """Set on submission. Breaks ties in the order of submission."""
    queue_index: int = field(init=False, default=0)
    """The queue that it joined, from 1 for the shortest. 0 under a baseline."""

    def __post_init__(self) -> None:
        # An empty prompt still takes a step.
        self.prompt_tokens = max(self.prompt_tokens, 1)
