"""What the scheduler knows of a request: sizes and times, never text."""

from dataclasses import dataclass, field
from enum import IntEnum
from math import inf

from ewsjf_ray.scheduling.backlog.lanes import ONLY_LANE, Lane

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
    avoid: frozenset[str] = frozenset()
    """Engines that have failed this request. They get it again only if there is no other."""
    only: str | None = None
    """The engine that holds its state. No other gets it while that one takes requests."""
    adapter: str | None = None

    length: int = field(init=False, default=0)
    """The paper's `b`, set on submission: the prompt tokens that no engine has cached."""
    price: float = field(init=False, default=0.0)
    """The paper's C_prefill(b), in seconds, counted from where the cached tokens end."""
    bulky: bool = field(init=False, default=False)
    """It needs much more room than its length says, so others in its queue need not wait for it."""
    deferred_at: float = field(init=False, default=inf)
    """When it first turned down an engine to wait for the one with its prefix."""
    admitted_before: float = field(init=False, default=0.0)
    """The work that its flow had been admitted when it came."""
    lane: Lane = field(init=False, default=ONLY_LANE)
    serial: int = field(init=False, default=0)
    """Set on submission. Breaks ties in the order of submission."""
    queue_index: int = field(init=False, default=0)
    """The queue that it joined, from 1 for the shortest. 0 under a baseline."""

    def __post_init__(self) -> None:
        # An empty prompt still takes a step.
        self.prompt_tokens = max(self.prompt_tokens, 1)
        self.prompts = max(self.prompts, 1)
        self.blocks = self.blocks[: self.prompt_tokens // self.block_tokens]
