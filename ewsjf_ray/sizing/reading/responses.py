"""Converts a `/v1/responses` body to the chat request that vLLM makes of it."""

from collections.abc import Iterator

from ewsjf_ray.sizing.bodies import Json, as_object, as_text, objects_in
from ewsjf_ray.sizing.reading.chat import Dialect, as_json, function_call, function_tool
from ewsjf_ray.sizing.turns import checkpoint

MAX_NAMESPACE_CHARS = 256
"""A namespace is repeated in the name of each of its tools."""
_CUSTOM_TOOL_PARAMETERS = {
    "type": "object",
    "properties": {
        "input": {"type": "string", "description": "The freeform text payload for this tool."}
    },
    "required": ["input"],
    "additionalProperties": False,
}
"""vLLM shows the model a free-form tool as a function of one string."""


def as_chat_request(fields: Json, dialect: Dialect) -> Json:
    given = fields.get("input")
    items = [{"role": "user", "content": given}] if isinstance(given, str) else objects_in(given)
    messages: list[Json] = []
    if instructions := fields.get("instructions"):
        messages.append({"role": "system", "content": instructions})
    if dialect.keeps_items_apart:
        earlier = objects_in(fields.get("previous_input_messages"))
        messages += [as_object(each.get("author")) | each for each in earlier]
    for item in items:
        checkpoint()
        message = _message_of(item)
        if dialect.keeps_items_apart or not messages or not _join_reply(messages[-1], message):
            messages.append(message)

    last = items[-1] if items else {}
    is_text = last.get("type", "message") in ("message", "reasoning")
    is_unfinished = is_text and last.get("status") in ("in_progress", "incomplete")
    tools = objects_in(fields.get("tools"))
    functions = [function_tool(each) for tool in tools for each in _functions_in(tool)]
    return {
        "messages": messages,
        "tools": functions if tools else None,
        "tool_choice": fields.get("tool_choice"),
        "reasoning_effort": as_object(fields.get("reasoning")).get("effort"),
        "chat_template_kwargs": fields.get("chat_template_kwargs"),
        "add_generation_prompt": not is_unfinished,
        "continue_final_message": is_unfinished,
    }


def _message_of(item: Json) -> Json:
    match item.get("type"):
        case "function_call":
            name = _name_in(item.get("namespace"), item)
            call = function_call(item.get("call_id"), name, item.get("arguments"))
            return {"role": "assistant", "tool_calls": [call]}
        case "custom_tool_call":
            arguments = as_json({"input": as_text(item.get("input"))})
            call = function_call(item.get("call_id"), item.get("name"), arguments)
            return {"role": "assistant", "tool_calls": [call]}
        case "function_call_output" | "custom_tool_call_output":
            call_id = item.get("call_id")
            return {"role": "tool", "tool_call_id": call_id, "content": item.get("output")}
        case "reasoning":
            reasoning = _first_text(item.get("content") or item.get("summary"))
            return {"role": "assistant", "reasoning": reasoning}
    if item.get("role") == "assistant":
        return {"role": "assistant", "content": _first_text(item.get("content"))}
    return item if "role" in item else {"role": "user", "content": item}


def _join_reply(last: Json, message: Json) -> bool:
    """Makes an item of a reply part of the last message, if that is a reply with room for it."""
    if not last.get("role") == message["role"] == "assistant":
        return False
    if "tool_calls" in message:
        last.setdefault("tool_calls", []).extend(message["tool_calls"])
        return True
    key = "reasoning" if "reasoning" in message else "content"
    if key in last:
        return False
    last[key] = message[key]
    return True


def _first_text(content: object) -> str:
    """vLLM reads only the first part of a reply's item."""
    parts = objects_in(content)
    return as_text(parts[0].get("text") if parts else content)


def _functions_in(tool: Json) -> Iterator[Json]:
    """Nothing for a tool that the server would run, such as a search: the prompt omits those."""
    match tool.get("type"):
        case "function":
            yield tool
        case "custom":
            named = {key: tool.get(key) for key in ("name", "description")}
            yield named | {"parameters": _CUSTOM_TOOL_PARAMETERS}
        case "namespace":
            for member in objects_in(tool.get("tools")):
                checkpoint()
                if member.get("type") == "function":
                    yield member | {"name": _name_in(tool.get("name"), member)}


def _name_in(namespace: object, member: Json) -> str:
    name, prefix = as_text(member.get("name")), as_text(namespace)[:MAX_NAMESPACE_CHARS]
    return f"{prefix}__{name}" if prefix else name
