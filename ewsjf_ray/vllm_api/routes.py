"""Every route of vLLM 0.32 to 0.35, and what the Router does with a call to it."""

from enum import Enum, StrEnum, auto
from typing import NamedTuple


class Format(StrEnum):
    """How a body holds its prompts, and how the reply is streamed."""

    CHAT = auto()
    CHAT_BATCH = auto()
    COMPLETIONS = auto()
    RESPONSES = auto()
    MESSAGES = auto()
    COHERE_CHAT = auto()
    TOKENS = auto()
    DECISIONS = auto()
    EMBEDDINGS = auto()
    COHERE_EMBED = auto()
    PAIRS = auto()
    AUDIO = auto()
    INVOCATION = auto()
    """Any of several, told apart by its fields."""

    @property
    def names_events(self) -> bool:
        """Whether its streams have typed events, and no `[DONE]`."""
        return self in (Format.RESPONSES, Format.MESSAGES)

    @property
    def has_usage_on_request(self) -> bool:
        return self in (Format.CHAT, Format.COMPLETIONS, Format.TOKENS)

    @property
    def generates(self) -> bool:
        return self not in (Format.EMBEDDINGS, Format.COHERE_EMBED, Format.PAIRS, Format.DECISIONS)


class Handling(Enum):
    QUEUED = auto()
    AT_ONCE = auto()
    """It takes no step of the model, so any engine gets it without a lease."""
    TO_HOLDER = auto()
    """At once, to the engine that has stored the response."""
    EVERY_ENGINE = auto()
    """Needs the admin key."""
    OURS = auto()
    """The Router answers for all engines."""
    CLOSED = auto()


class Route(NamedTuple):
    handling: Handling
    format: Format | None = None


def _each(handling: Handling, method: str, paths: str) -> dict[tuple[str, str], Route]:
    return {(method, path): Route(handling) for path in paths.split()}


_QUEUED = {
    Format.CHAT: "/v1/chat/completions",
    Format.CHAT_BATCH: "/v1/chat/completions/batch",
    Format.COMPLETIONS: "/v1/completions",
    Format.RESPONSES: "/v1/responses",
    Format.MESSAGES: "/v1/messages",
    Format.COHERE_CHAT: "/cohere/v2/chat",
    Format.TOKENS: "/inference/v1/generate",
    Format.DECISIONS: "/v1/systemone /v1/decisions",
    Format.EMBEDDINGS: "/v1/embeddings /pooling /classify",
    Format.COHERE_EMBED: "/v2/embed",
    Format.PAIRS: "/score /v1/score /rerank /v1/rerank /v2/rerank /generative_scoring",
    Format.AUDIO: "/v1/audio/transcriptions /v1/audio/translations",
    Format.INVOCATION: "/invocations",
}

ROUTES: dict[tuple[str, str], Route] = {
    **{
        ("POST", path): Route(Handling.QUEUED, body_format)
        for body_format, paths in _QUEUED.items()
        for path in paths.split()
    },
    **_each(
        Handling.AT_ONCE,
        "POST",
        """/tokenize /detokenize /v1/messages/count_tokens
        /v1/chat/completions/render /v1/completions/render /v1/messages/render
        /v1/responses/render /cohere/v2/chat/render
        /v1/chat/completions/derender /v1/completions/derender""",
    ),
    **_each(
        Handling.AT_ONCE,
        "GET",
        """/version /tokenizer_info /health_generate
        /openapi.json /docs /docs/oauth2-redirect /redoc""",
    ),
    **_each(Handling.TO_HOLDER, "GET", "/v1/responses/{response_id}"),
    **_each(Handling.TO_HOLDER, "POST", "/v1/responses/{response_id}/cancel"),
    **_each(Handling.EVERY_ENGINE, "POST", "/v1/load_lora_adapter /v1/unload_lora_adapter"),
    **_each(Handling.OURS, "GET", "/v1/models /health /ping /load"),
    **_each(Handling.OURS, "POST", "/ping"),
    **_each(
        Handling.CLOSED,
        "GET",
        """/metrics /kv_event_sources /server_info /is_sleeping /is_paused /weight_info
        /get_world_size /checkpoint/status /fault_tolerance/status /v1/fault_tolerance/status
        /v1/realtime""",
    ),
    **_each(
        Handling.CLOSED,
        "POST",
        """/start_profile /stop_profile /sleep /wake_up /release_kv_cache_memory /collective_rpc
        /reset_prefix_cache /reset_mm_cache /reset_encoder_cache /pause /resume /abort_requests
        /init_weight_transfer_engine /shutdown_weight_transfer_engine /start_weight_update
        /start_draft_weight_update /update_weights /finish_weight_update /update_weight_version
        /weight_checker /checkpoint/prepare /checkpoint/restore /scale_elastic_ep
        /is_scaling_elastic_ep /fault_tolerance/apply /v1/fault_tolerance/apply /adapters
        /inference/v1/abort_requests""",
    ),
    **_each(Handling.CLOSED, "DELETE", "/adapters/{adapter_name}"),
}
