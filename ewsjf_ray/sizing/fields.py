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
    Format.COMPLETIONS: (*_TOKENIZING, *_SAMPLING, "prompt", "prompt_embeds"),
    Format.EMBEDDINGS: (*_TOKENIZING, *_RENDERING, "input"),
    Format.MESSAGES: ("chat_template_kwargs", "max_tokens", "stream"),
    Format.RESPONSES: (
        "chat_template_kwargs",
        "max_output_tokens",
        "stream",
        "previous_response_id",
    ),
}


def read_by_engine(route: Format, fields: Json) -> Json:
    """A field that the route ignores is left out, so it cannot make a prompt look short."""
    return {name: fields[name] for name in (*_EVERYWHERE, *_READ[route]) if name in fields}


def conversation(route: Format, fields: Json) -> Json:
    """The chat request's fields that vLLM makes of this route's own."""
    if route is Format.MESSAGES:
        return _from_messages(fields)
    return _from_responses(fields) if route is Format.RESPONSES else {}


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
