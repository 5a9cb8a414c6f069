"""What a request body asks for. A token is a whitespace-separated word, or a given token id."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import orjson

from ewsjf_ray.simulation.server.script import Script
from ewsjf_ray.simulation.server.vocabulary import Vocabulary, words_of

MODEL = "simulated"
NATURAL_LENGTH = 16
"""The tokens of a reply whose caller sets no limit."""
MAX_SEQUENCES = 16_384

Prompt = list[str] | list[int]
_PLAIN = Script()


class BadCall(Exception):
    def __init__(self, message: str, param: str | None = None, status: int = 400) -> None:
        super().__init__(message)
        self.param = param
        self.status = status


@dataclass(frozen=True, slots=True)
class Call:
    prompts: list[Prompt]
    output_tokens: list[int]
    """For each prompt."""
    n: int = 1
    limited: bool = True
    """The reply ends at a limit, not by itself."""
    stream: bool = False
    include_usage: bool = False
    priority: int = 0
    model: str = MODEL
    adapter: str | None = None
    return_token_ids: bool = False
    script: Script = _PLAIN

    @property
    def prompt_tokens(self) -> int:
        return sum(map(len, self.prompts))

    @property
    def completion_tokens(self) -> int:
        return sum(self.output_tokens) * self.n


def read_body(raw: bytes) -> dict[str, Any]:
    try:
        body = orjson.loads(raw)
    except orjson.JSONDecodeError as error:
        raise BadCall(f"The body is not valid JSON: {error.msg}.") from None
    if not isinstance(body, dict):
        raise BadCall("The body must be a JSON object.")
    return body


def whole_number(body: dict[str, Any], name: str, least: int | None = 1) -> int | None:
    """vLLM also takes `8.0` and `"8"`."""
    if (value := body.get(name)) is None:
        return None
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = float("nan")
    if not number.is_integer():
        raise BadCall(f"{name} must be an integer.", name)
    if least is not None and number < least:
        raise BadCall(f"{name} must be at least {least}, got {value}.", name)
    return int(number)


def plain_prompts(body: dict[str, Any], name: str) -> list[Prompt]:
    value = body.get(name)
    for items in ([value], value):
        if isinstance(items, list) and items and all(map(_is_prompt, items)):
            return [(words_of(item) or [item]) if isinstance(item, str) else item for item in items]
    raise BadCall(f"{name} must be text, token ids, or a list of either, and not empty.", name)


def _is_prompt(value: object) -> bool:
    is_ids = isinstance(value, list) and all(isinstance(item, int) for item in value)
    return bool(value) and (is_ids or isinstance(value, str))


def conversation(body: dict[str, Any], name: str = "messages") -> list[Prompt]:
    turns = body.get(name)
    is_list = isinstance(turns, list) and all(isinstance(turn, dict) for turn in turns)
    if not turns or not (is_list or (name == "input" and isinstance(turns, str))):
        raise BadCall(f"{name} must be a list of messages, and not empty.", name)
    tools = orjson.dumps(body["tools"]).decode() if body.get("tools") else ""
    texts = _texts([tools, body.get("system"), body.get("instructions"), turns])
    return [words_of(" ".join(texts)) or [""]]


def _texts(root: object) -> Iterator[str]:
    pending = [root]
    while pending:
        value = pending.pop()
        if isinstance(value, str):
            yield value
        elif isinstance(value, list):
            pending += reversed(value)
        elif isinstance(value, dict):
            names = ("arguments", "function", "tool_calls", "output", "text", "content")
            pending += [value[name] for name in names if name in value]


def check_length(prompts: list[Prompt], max_model_len: int, room: int) -> None:
    longest = max(map(len, prompts))
    if longest + room > max_model_len:
        raise BadCall(
            f"This model's maximum context length is {max_model_len} tokens. However, your prompt "
            f"contains {longest} input tokens. Please reduce the length of the input prompt.",
            "input_tokens",
        )


def _given_ids(body: dict[str, Any]) -> list[int] | None:
    """Those that vLLM takes in place of a conversation, by which a reply is resumed."""
    params = body.get("kv_transfer_params")
    ids = params.get("prompt_token_ids") if isinstance(params, dict) else None
    if ids is None or "prompt" in body:
        return None
    if not (isinstance(ids, list) and _is_prompt(ids)):
        raise BadCall("prompt_token_ids must be a list of token ids.", "kv_transfer_params")
    return ids


def _extra_args(body: dict[str, Any]) -> dict[str, Any]:
    return args if isinstance(args := body.get("vllm_xargs"), dict) else {}


def _script(body: dict[str, Any], prompt_tokens: int, written_tokens: int) -> Script:
    asked = _extra_args(body)
    # A completion has no reasoning parser.
    reasoning_tokens = 0 if "prompt" in body else whole_number(asked, "reasoning_tokens", least=0)
    return Script(bool(asked.get("numbered")), reasoning_tokens or 0, prompt_tokens, written_tokens)


def generation(
    body: dict[str, Any], prompts: list[Prompt], max_model_len: int, vocabulary: Vocabulary
) -> Call:
    """A reply runs to the caller's limit, so that a benchmark decides its own output lengths.

    With `reply_tokens` among the `vllm_xargs`, it ends by itself after that many.
    """
    written_tokens = 0
    if ids := _given_ids(body):
        written_tokens, prompts = max(len(ids) - len(prompts[0]), 0), [ids]
    check_length(prompts, max_model_len, room=1)
    names = ("max_completion_tokens", "max_output_tokens", "max_tokens")
    limit = next(filter(None, (whole_number(body, name) for name in names)), None)
    if limit is None and body.get("ignore_eos"):
        limit = max_model_len
    n = whole_number(body, "n") or 1
    if n * len(prompts) > MAX_SEQUENCES:
        raise BadCall(f"A call may ask for at most {MAX_SEQUENCES} sequences.", "n")
    options = body.get("stream_options")
    if options and not body.get("stream"):
        raise BadCall("Stream options can only be defined when `stream=True`.", "stream_options")
    natural_length = whole_number(_extra_args(body), "reply_tokens")
    if limit and natural_length and natural_length - written_tokens < limit:
        limit = None
    length = limit or max((natural_length or NATURAL_LENGTH) - written_tokens, 1)
    return Call(
        prompts=[vocabulary.encode(prompt) for prompt in prompts],
        output_tokens=[min(length, max_model_len - len(prompt)) for prompt in prompts],
        return_token_ids=bool(body.get("return_token_ids") or body.get("enable_response_messages")),
        script=_script(body, len(prompts[0]), written_tokens),
        n=n,
        limited=limit is not None,
        stream=bool(body.get("stream")),
        include_usage=isinstance(options, dict) and bool(options.get("include_usage")),
        priority=whole_number(body, "priority", least=None) or 0,
    )
