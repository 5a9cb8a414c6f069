"""Which streamed requests another vLLM could continue as the first would have."""

from typing import Any

from ewsjf_ray.vllm_api.routes import Format

_ROUTES = (Format.CHAT, Format.COMPLETIONS, Format.MESSAGES, Format.RESPONSES)
_OBSTACLES = (
    # These count only the tokens that the same engine has written.
    "presence_penalty",
    "frequency_penalty",
    # A grammar would start again.
    "structured_outputs",
    # These need the prompt as it was given, where a continuation has only token ids.
    "echo",
    "return_prompt_text",
    "enable_response_messages",
    "prompt_embeds",
    # The ids travel in this field.
    "kv_transfer_params",
    # These depend on what the lost engine has stored.
    "previous_response_id",
    "background",
)
_STOP_STRINGS = {Format.MESSAGES: "stop_sequences", Format.RESPONSES: "stop"}
_UNSET: tuple[object, ...] = (None, False, "false", "", [], {})
_FREE_TOOL_CHOICES = (None, "auto", "none")


def is_resumable(route: Format, body: dict[str, Any]) -> bool:
    """Of a streamed request with one sequence. What its reply holds may still prevent it."""
    if route not in _ROUTES or _has_grammar(body):
        return False
    # vLLM holds back the text that may begin a stop string. Without token ids, that would be lost.
    if route in _STOP_STRINGS and body.get(_STOP_STRINGS[route]) not in _UNSET:
        return False
    return all(body.get(name) in _UNSET for name in _OBSTACLES)


def lacks_token_ids(route: Format, body: dict[str, Any]) -> bool:
    """Whether its events would carry their token ids only if we added `return_token_ids`."""
    is_offered = route in (Format.CHAT, Format.COMPLETIONS)
    return is_offered and body.get("return_token_ids") in (None, False, "false")


def _has_grammar(body: dict[str, Any]) -> bool:
    """vLLM enforces an output format, or a forced tool call, with one."""
    formats = (
        body.get("response_format"),
        _field_of(body.get("text"), "format"),
        _field_of(body.get("output_config"), "format"),
    )
    choice = body.get("tool_choice")
    is_forced = (_field_of(choice, "type") or choice) not in _FREE_TOOL_CHOICES
    return is_forced or any(each and _field_of(each, "type") != "text" for each in formats)


def _field_of(value: object, name: str) -> object:
    return value.get(name) if isinstance(value, dict) else None
