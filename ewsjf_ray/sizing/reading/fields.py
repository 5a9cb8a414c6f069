"""Which of a body's fields each route reads, and what they say apart from the prompts."""

from dataclasses import dataclass

from ewsjf_ray.sizing.bodies import Json, as_object, flag, integer, positive_integer
from ewsjf_ray.vllm_api.routes import Format

QUERIES = ("query", "queries", "text_1", "data_1")
DOCUMENTS = ("documents", "items", "text_2", "data_2")
COMPLETION_MAX_TOKENS = 16
"""vLLM's default on `/v1/completions`. The other routes have none."""

_RENDERING = "chat_template chat_template_kwargs add_generation_prompt continue_final_message"
_PROMPT_FIELDS = {
    Format.CHAT: f"tools tool_choice documents reasoning_effort {_RENDERING} messages",
    Format.CHAT_BATCH: f"{_RENDERING} messages",
    Format.COMPLETIONS: "prompt suffix prompt_embeds",
    Format.MESSAGES: """tools tool_choice output_config thinking chat_template_kwargs system
        messages""",
    Format.RESPONSES: """tools tool_choice reasoning chat_template_kwargs instructions
        previous_input_messages input""",
    Format.COHERE_CHAT: "tools documents chat_template_kwargs messages",
    Format.TOKENS: "token_ids content_parts",
    Format.EMBEDDINGS: f"{_RENDERING} messages input",
    Format.COHERE_EMBED: "texts images inputs",
    Format.PAIRS: " ".join((*QUERIES, *DOCUMENTS, "instruction")),
    Format.DECISIONS: "state input questions",
}
"""In the order in which they are rendered, so that an excerpt keeps the start of the prompt."""

_TOKENIZING = "truncate_prompt_tokens truncation_side add_special_tokens"
_SAMPLING = "n max_tokens stream echo prompt_logprobs"
_OTHER_FIELDS = {
    Format.CHAT: f"{_TOKENIZING} {_SAMPLING} max_completion_tokens kv_transfer_params",
    Format.CHAT_BATCH: "max_tokens max_completion_tokens",
    Format.COMPLETIONS: f"{_TOKENIZING} {_SAMPLING} logprobs",
    Format.MESSAGES: "max_tokens stream kv_transfer_params",
    Format.RESPONSES: """max_output_tokens stream truncation previous_response_id background
        kv_transfer_params""",
    Format.COHERE_CHAT: "max_tokens stream kv_transfer_params",
    Format.TOKENS: "stream sampling_params",
    Format.EMBEDDINGS: f"{_TOKENIZING} task",
    Format.COHERE_EMBED: "max_tokens",
    Format.PAIRS: f"{_TOKENIZING} max_tokens_per_query max_tokens_per_doc",
    Format.AUDIO: "stream max_completion_tokens",
}
_OUTPUT_LIMITS = ("max_completion_tokens", "max_output_tokens", "max_tokens")
_SAMPLING_PARAMS = ("n", "max_tokens", "prompt_logprobs", "skip_reading_prefix_cache")
_MAX_ID_CHARS = 1024


@dataclass(frozen=True, slots=True)
class Options:
    """What a call asks of the engine, apart from its prompts."""

    copies: int
    """Sequences for each prompt."""
    max_output_tokens: int | None
    streamed: bool
    background: bool
    previous_response: str | None
    add_special_tokens: bool | None
    """None for the default: yes for plain text, and no after a template."""
    truncates: bool
    truncate_to: int | None
    """None for as much as fits."""
    keeps_start: bool
    """Whether truncation drops the end of a prompt, and so leaves its prefix."""
    reads_cache: bool
    """False if the engine must compute every position, as for the prompt's log probabilities."""
    kv_transfer_params: object
    """The engine uses its `prompt_token_ids` in place of the messages."""
    max_query_tokens: int | None
    max_document_tokens: int | None


def format_of_invocation(body: Json) -> Format:
    if any(name in body for name in QUERIES):
        return Format.PAIRS
    if "input" in body:
        return Format.EMBEDDINGS
    return Format.CHAT if "messages" in body else Format.COMPLETIONS


def prompt_fields(route: Format, body: Json) -> Json:
    """The fields that make up this route's prompts."""
    return _picked(_PROMPT_FIELDS.get(route, ""), body)


def options_of(route: Format, body: Json) -> Options:
    """A field that the route ignores is not read, so it cannot make a prompt look short."""
    fields = _picked(_OTHER_FIELDS.get(route, ""), body)
    sampling = as_object(fields.get("sampling_params"))
    fields |= {name: sampling[name] for name in _SAMPLING_PARAMS if name in sampling}
    if route is Format.COHERE_EMBED:
        fields["truncate_prompt_tokens"] = fields.pop("max_tokens", None)
    if route is Format.COMPLETIONS:
        fields.setdefault("max_tokens", COMPLETION_MAX_TOKENS)

    limits = (positive_integer(fields.get(name)) for name in _OUTPUT_LIMITS)
    previous = fields.get("previous_response_id")
    special = fields.get("add_special_tokens")
    truncation = integer(fields.get("truncate_prompt_tokens"))
    side = fields.get("truncation_side") or ("left" if route.generates else "right")
    return Options(
        copies=positive_integer(fields.get("n")) or 1,
        max_output_tokens=next(filter(None, limits), None) if route.generates else 0,
        streamed=flag(fields.get("stream")),
        background=flag(fields.get("background")),
        previous_response=previous[:_MAX_ID_CHARS] if isinstance(previous, str) else None,
        add_special_tokens=None if special is None else flag(special),
        truncates=truncation is not None or fields.get("truncation") == "auto",
        truncate_to=positive_integer(truncation),
        keeps_start=side == "right",
        reads_cache=not _needs_every_position(route, fields),
        kv_transfer_params=None if flag(fields.get("echo")) else fields.get("kv_transfer_params"),
        max_query_tokens=positive_integer(fields.get("max_tokens_per_query")),
        max_document_tokens=positive_integer(fields.get("max_tokens_per_doc")),
    )


def _picked(names: str, body: Json) -> Json:
    return {name: body[name] for name in names.split() if body.get(name) is not None}


def _needs_every_position(route: Format, fields: Json) -> bool:
    # With `echo`, a chat always gets the prompt's log probabilities, and a completion if it asks.
    is_echoed = flag(fields.get("echo")) and (route is Format.CHAT or "logprobs" in fields)
    return (
        is_echoed
        or fields.get("prompt_logprobs") is not None
        or flag(fields.get("skip_reading_prefix_cache"))
        or fields.get("task") in ("token_embed", "token_classify")
    )
