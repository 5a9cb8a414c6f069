"""What the Router and the engine pool know of each other."""

from dataclasses import dataclass, field
from typing import Any, Protocol

from ewsjf_ray.scheduling.capacity import Capacity
from ewsjf_ray.scheduling.scheduler import Scheduler


@dataclass(frozen=True, slots=True)
class EngineInfo:
    id: str
    """Names one life of one engine: an engine that rejoins has a new id."""
    url: str
    """Without `/v1` and without a closing slash."""
    capacity: Capacity
    models: tuple[dict[str, Any], ...]
    """The entries of its `/v1/models`."""
    max_model_len: int | None = None
    headers: dict[str, str] = field(default_factory=dict, repr=False)
    """To be sent with every call. They hold the engine's key."""
    tokenizer: str | None = None
    """A folder or a Hugging Face name, which the Router's node may be unable to read."""
    tokenizer_revision: str | None = None
    chat_template: str | None = None
    """vLLM's `--chat-template`: a file, or the template itself."""
    template_args: dict[str, Any] = field(default_factory=dict)
    """Its `--default-chat-template-kwargs`."""


class Listener(Protocol):
    """The Router's side. Every call comes from the loop that runs the pool."""

    @property
    def scheduler(self) -> Scheduler:
        """Only read, for the backlog and for each engine's leases."""

    def engine_up(self, engine: EngineInfo) -> None: ...

    def engine_draining(self, engine_id: str) -> None:
        """Send it nothing new, and let its requests finish."""

    def engine_down(self, engine_id: str) -> None:
        """Comes once for each `engine_up`. Break off its requests: a hung engine never will."""

    def engine_reading(self, engine_id: str, kv_usage: float, waiting: int) -> None: ...

    def engine_hits(self, engine_id: str, prompt_tokens: float, cached_tokens: float) -> None:
        """Its running totals."""
