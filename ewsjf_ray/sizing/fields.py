"""A body as vLLM reads it: each route's own fields, with every conversation as a chat request."""

import json
from collections.abc import Iterator
from typing import Any

from ewsjf_ray.sizing.bodies import Json, as_list
from ewsjf_ray.vllm_api.routes import Format

_BILLING_HEADER = "x-anthropic-billing-header"
"""Claude Code's first system block. It differs in each call, and vLLM drops it."""
_EVERYWHERE = ("model", "cache_salt")
_TOKENIZING = ("truncate_prompt_tokens", "add_special_tokens")
_RENDERING = ("messages", "add_generation_prompt", "chat_template", "chat_template_kwargs")
_SAMPLING = ("n", "max_tokens", "stream", "stream_options")
_CHAT_ONLY = ("tools", "documents", "reasoning_effort", "max_completion_tokens")
_READ = {
    Format.CHAT: (*_TOKENIZING, *_RENDERING, *_SAMPLING, *_CHAT_ONLY),
    Format.CHAT_BATCH: (*_RENDERING, "max_tokens", "max_completion_tokens"),
    Format.COMPLETIONS: (*_TOKENIZING, *_SAMPLING, "prompt", "prompt_embeds"),
    Format.EMBEDDINGS: (*_TOKENIZING, *_RENDERING, "input"),
    Format.MESSAGES: ("chat_template_kwargs", "max_tokens", "stream"),
    Format.RESPONSES: (
        *("chat_template_kwargs", "max_output_tokens", "stream"),
        *("previous_response_id", "background"),
    ),
    Format.COHERE_CHAT: (
        *("messages", "tools", "documents", "chat_template_kwargs", "max_tokens", "stream"),
    ),
    Format.TOKENS: ("stream", "stream_options"),
    Format.AUDIO: ("stream", "max_completion_tokens"),
}
_QUERIES = ("query", "queries", "text_1", "data_1")
_DOCUMENTS = ("documents", "items", "text_2", "data_2")
_REPEATED_CHARS = 16 * 2**20
"""A query is paired with each document, and is cut where its copies would come to more."""


def format_of_invocation(fields: Json) -> Format:
    if any(name in fields for name in _QUERIES):
        return Format.PAIRS
    if "input" in fields:
        return Format.EMBEDDINGS
    return Format.CHAT if "messages" in fields else Format.COMPLETIONS


def read_by_engine(route: Format, fields: Json) -> Json:
    """A field that the route ignores is left out, so it cannot make a prompt look short."""
    names = (*_EVERYWHERE, *_READ.get(route, ()))
    return {name: fields[name] for name in names if name in fields}


def conversation(route: Format, fields: Json) -> Json:
    """The chat, completion or embedding request's fields that vLLM makes of this route's own."""
    match route:
        case Format.MESSAGES:
            return _from_messages(fields)
        case Format.RESPONSES:
            return _from_responses(fields)
        case Format.TOKENS:
            sampling = _as_object(fields.get("sampling_params"))
            limits = {name: sampling.get(name) for name in ("n", "max_tokens")}
            return {"prompt": fields.get("token_ids")} | limits
        case Format.COHERE_EMBED:
            parts = [*as_list(fields.get("texts")), *as_list(fields.get("inputs"))]
            images = [{"type": "image", "url": url} for url in as_list(fields.get("images"))]
            return {"input": parts + images}
        case Format.PAIRS:
            return {"input": _pairs(_first_of(fields, _QUERIES), _first_of(fields, _DOCUMENTS))}
        case Format.DECISIONS:
            about, asked = fields.get("state") or fields.get("input"), fields.get("questions")
            questions = list(asked.values()) if isinstance(asked, dict) else as_list(asked)
            return {"input": _pairs([about], questions)}
    return {}


def _first_of(fields: Json, names: tuple[str, ...]) -> list[Any]:
    values = as_list(next((fields[name] for name in names if name in fields), None))
    return [values] if values and isinstance(values[0], int) else values


def _pairs(queries: list[Any], documents: list[Any]) -> list[Json]:
    """One query goes with every document, and several go with one each."""
    if len(queries) == 1:
        (query,), most = queries, _REPEATED_CHARS // max(len(documents), 1) + 1
        if len(text := query if isinstance(query, str) else json.dumps(query)) > most:
            query = text[:most]
        queries = [query] * len(documents)
    return [{"content": list(pair)} for pair in zip(queries, documents, strict=False)]


def _from_messages(fields: Json) -> Json:
    system = {"role": "system", "content": fields.get("system")}
    turns = map(_as_object, [system, *as_list(fields.get("messages"))])
    tools = [
        _function(tool.get("name"), tool.get("description"), tool.get("input_schema"))
        for tool in map(_as_object, as_list(fields.get("tools")))
    ]
    effort = _as_object(fields.get("output_config")).get("effort")
    if _as_object(fields.get("thinking")).get("type") == "disabled":
        effort = "none"
    messages = [message for turn in turns for message in _anthropic_turn(turn)]
    return {"messages": messages, "tools": tools, "reasoning_effort": effort}


def _anthropic_turn(turn: Json) -> Iterator[Json]:
    role, blocks = turn.get("role", "user"), map(_as_object, as_list(turn.get("content")))
    if role == "system":
        texts = (str(block.get("text") or block.get("content") or "") for block in blocks)
        if text := "".join(each for each in texts if not each.startswith(_BILLING_HEADER)):
            yield {"role": role, "content": text}
        return
    message: Json = {"role": role, "content": []}
    for block in blocks:
        match block.get("type"):
            case "tool_result":
                call_id, result = block.get("tool_use_id"), block.get("content")
                yield {"role": "tool", "tool_call_id": call_id, "content": result}
            case "tool_use":
                call = _call(block.get("id"), block.get("name"), json.dumps(block.get("input", {})))
                message.setdefault("tool_calls", []).append(call)
            case "thinking":
                message["reasoning"] = message.get("reasoning", "") + str(block.get("thinking"))
            case "redacted_thinking":
                pass
            case _:
                message["content"].append(block)
    if message["content"] or role != "user":
        yield message


def _from_responses(fields: Json) -> Json:
    instructions = fields.get("instructions")
    messages: list[Json] = [{"role": "system", "content": instructions}] if instructions else []
    for item in map(_as_object, as_list(fields.get("input"))):
        match item.get("type"):
            case "function_call":
                call = _call(item.get("call_id"), item.get("name"), item.get("arguments"))
                _reply_in(messages).setdefault("tool_calls", []).append(call)
            case "function_call_output":
                call_id, output = item.get("call_id"), item.get("output")
                messages.append({"role": "tool", "tool_call_id": call_id, "content": output})
            case "reasoning":
                parts = map(_as_object, as_list(item.get("content") or item.get("summary")))
                _reply_in(messages)["reasoning"] = "".join(str(each.get("text")) for each in parts)
            case _:
                messages.append(item if "role" in item else {"role": "user", "content": item})
    tools = [
        _function(tool.get("name"), tool.get("description"), tool.get("parameters"))
        for tool in map(_as_object, as_list(fields.get("tools")))
    ]
    effort = _as_object(fields.get("reasoning")).get("effort")
    return {"messages": messages, "tools": tools, "reasoning_effort": effort}


def _reply_in(messages: list[Json]) -> Json:
    if not messages or messages[-1].get("role") != "assistant":
        messages.append({"role": "assistant", "content": None})
    return messages[-1]


def _function(name: Any, description: Any, parameters: Any) -> Json:
    function = {"name": name, "description": description, "parameters": parameters}
    return {"type": "function", "function": function}


def _call(call_id: Any, name: Any, arguments: Any) -> Json:
    return {"id": call_id, "type": "function", "function": {"name": name, "arguments": arguments}}


def _as_object(value: object) -> Json:
    return value if isinstance(value, dict) else {"content": value}
