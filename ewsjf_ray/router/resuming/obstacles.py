"""The requests whose replies another engine could not continue as the first would have."""

import json

from ewsjf_ray.router.http.sse import Json
from ewsjf_ray.router.resuming.reply import CannotResume
from ewsjf_ray.sizing.bodies import flag

MOST_BODY_BYTES = 16 * 2**20
"""The body has to be parsed whole, and no context holds more text than this."""

_SETS_OUTPUT_APART = "it treats the reply apart from the prompt"
_OBSTACLES = {
    "presence_penalty": _SETS_OUTPUT_APART,
    "frequency_penalty": _SETS_OUTPUT_APART,
    "structured_outputs": "its grammar would start again",
    "prompt_embeds": "its prompt has no token ids",
    "kv_transfer_params": "a continuation needs that field",
    "previous_response_id": "its earlier turns were stored in the lost engine",
}
_REPEAT_THE_PROMPT = ("echo", "return_prompt_text", "enable_response_messages")
_FREE_TOOL_CHOICES = (None, "auto", "none")


def resumable_body(raw: bytes) -> Json:
    """Parses a request's body. Raises CannotResume if anything in it stands in the way."""
    if len(raw) > MOST_BODY_BYTES:
        raise CannotResume("its body is too large")
    try:
        body: Json = json.loads(raw)
    except (ValueError, RecursionError):
        raise CannotResume("its body does not parse") from None
    for name, reason in _OBSTACLES.items():
        if body.get(name):
            raise CannotResume(f"it has {name}, and {reason}")
    for name in _REPEAT_THE_PROMPT:
        if flag(body.get(name)):
            raise CannotResume(f"it has {name}, which needs the prompt as it was given")
    if _has_grammar(body):
        raise CannotResume("its output format or forced tool is a grammar that would start again")
    return body


def _has_grammar(body: Json) -> bool:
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
