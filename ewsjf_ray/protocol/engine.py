"""What is known of a running engine."""

from dataclasses import dataclass, field
from typing import Any

from ewsjf_ray.scheduling.capacity import Capacity


@dataclass(frozen=True, slots=True)
class EngineInfo:
    id: str
    """Names one life of one engine: an engine that rejoins has a new id."""
    url: str
    """Without `/v1` and without a closing slash. Unlike the id, all managers agree on it."""
    capacity: Capacity
    models: tuple[dict[str, Any], ...]
    """The entries of its `/v1/models`."""
    max_model_len: int | None = None
    headers: dict[str, str] = field(default_factory=dict, repr=False)
    """To be sent with every call. They hold the engine's key."""
    tokenizer: str | None = None
    """A folder or a Hugging Face name, which a Router's node may be unable to read."""
    tokenizer_revision: str | None = None
    chat_template: str | None = None
    """vLLM's `--chat-template`: a file, or the template itself."""
    template_args: dict[str, Any] = field(default_factory=dict)
    """Its `--default-chat-template-kwargs`."""
    control_url: str | None = None
    """Where its replica hears heartbeats. None for an external engine."""

    @property
    def name(self) -> str:
        """The same in each life."""
        return self.id.partition(".")[0]

    @property
    def adapters(self) -> frozenset[str]:
        return frozenset(entry["id"] for entry in self.models if entry.get("parent"))
