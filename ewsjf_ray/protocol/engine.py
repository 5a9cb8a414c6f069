"""What is known of a running engine, and of a model's engines as a whole."""

from dataclasses import dataclass, field
from typing import Any

from ewsjf_ray.scheduling.capacity import Capacity
from ewsjf_ray.scheduling.step_times import StepTimes

RANK_HEADER = "X-data-parallel-rank"
NOT_CHECKED_YET = "it has not passed its checks yet"
"""The cause that a new server is listed with."""


@dataclass(frozen=True, slots=True)
class Launch:
    """How a managed engine's server is started. The fields are those of `EngineSettings`."""

    backend: str
    gpus: float
    model: str
    vllm_args: dict[str, Any]
    command: list[str] | None
    env: dict[str, str] = field(repr=False)


@dataclass(frozen=True, slots=True)
class EngineInfo:
    id: str
    """Names one life of one engine: an engine that rejoins has a new id."""
    url: str
    """Without `/v1` or a closing slash. Unlike the id, all managers agree on it.

    The data-parallel ranks of one server differ in a fragment: `http://host:8000#rank=1`.
    """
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
    group: str = ""
    """Its entry in `engine.groups`."""
    rank: int | None = None
    """Its data-parallel rank, if its server has several."""
    prior: StepTimes | None = None
    """Its step times as worked out from its model and GPU, until they have been learned."""
    content_format: str = "auto"
    """Its `--chat-template-content-format`."""
    tokenizer_mode: str = "auto"
    drops_unused_tools: bool = False
    """Its `--exclude-tools-when-tool-choice-none`."""

    @property
    def name(self) -> str:
        """Of its server: the same in each life, and for each rank."""
        return self.id.partition(".")[0].removesuffix(f"-rank{self.rank}")

    @property
    def server_url(self) -> str:
        return self.url.partition("#")[0]

    @property
    def server_headers(self) -> dict[str, str]:
        return {name: value for name, value in self.headers.items() if name != RANK_HEADER}

    @property
    def adapters(self) -> frozenset[str]:
        return frozenset(entry["id"] for entry in self.models if entry.get("parent"))


@dataclass(frozen=True, slots=True)
class PoolState:
    """What Routers, and through them the next manager, know beyond the engines in service."""

    expects_engine: bool = False
    """An engine is on its way or starts on demand, so a call that finds none should wait."""
    adapters_away: frozenset[str] = frozenset()
    """Only engines that are out of service have these."""
    adapters_unloaded: frozenset[str] = frozenset()
    """Engines keep these only for the calls that came before they were unloaded."""
    last_good: dict[str, Launch] = field(default_factory=dict)
    """By group: the launch to go back to if another fails."""
