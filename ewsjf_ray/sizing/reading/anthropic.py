"""Converts a `/v1/messages` body to the chat request that vLLM makes of it."""

import json
from collections.abc import Iterator

from ewsjf_ray.sizing.bodies import Json, as_list, as_object, as_text, objects_in
from ewsjf_ray.sizing.reading.chat import BILLING_HEADER, Dialect, function_call, function_tool
from ewsjf_ray.sizing.reading.media import MEDIA_MARK, is_media
from ewsjf_ray.sizing.turns import checkpoint

_NOT_RENDERED = ("redacted_thinking", "tool_reference", "tool_addition", "tool_removal")


def as_chat_request(fields: Json, dialect: Dialect) -> Json:
    turns = objects_in(fields.get("messages"))
    leading = [_system_text(fields.get("system"))]
    messages: list[Json] = []
    for turn in turns:
        checkpoint()
        if turn.get("role") != "system":
            messages += _messages_of(turn)
        elif dialect.merges_system_messages:
            leading.append(_system_text(turn.get("content")))
        elif text := _system_text(turn.get("content")):
            messages.append({"role": "system", "content": text})
    if any(leading):
        messages.insert(0, {"role": "system", "content": "".join(leading)})

    effort = as_object(fields.get("output_config")).get("effort")
    if as_object(fields.get("thinking")).get("type") == "disabled":
        effort = dialect.effort_without_thinking
    return {
        "messages": messages,
        "tools": _tools_at_the_end(fields.get("tools"), turns),
        "tool_choice": as_object(fields.get("tool_choice")).get("type"),
        "reasoning_effort": effort,
        "chat_template_kwargs": fields.get("chat_template_kwargs"),
    }


def _system_text(content: object) -> str:
    texts = (each.get("text") if isinstance(each, dict) else each for each in as_list(content))
    return "".join(text for text in map(as_text, texts) if not text.startswith(BILLING_HEADER))


def _messages_of(turn: Json) -> Iterator[Json]:
    """The results of tools come first, each as a message of its own."""
    role, content = turn.get("role", "user"), turn.get("content")
    if isinstance(content, str):
        yield {"role": role, "content": content}
        return
    parts, calls, thoughts = [], [], []
    for block in objects_in(content):
        checkpoint()
        match block.get("type"):
            case "tool_result":
                yield from _result_messages(block)
            case "tool_use":
                arguments = json.dumps(block.get("input") or {})
                calls.append(function_call(block.get("id"), block.get("name"), arguments))
            case "thinking":
                thoughts.append(as_text(block.get("thinking")))
            case kind if kind not in _NOT_RENDERED and block.get("text") != "":
                parts.append(block)
    if parts or role != "user":
        others = {"tool_calls": calls, "reasoning": "".join(thoughts)}
        yield {"role": role, "content": parts} | {key: each for key, each in others.items() if each}


def _result_messages(block: Json) -> Iterator[Json]:
    """Its text, then its images as the user's, then the tools that it has found."""
    texts, images, references = [], [], []
    for item in as_list(block.get("content")):
        part = item if isinstance(item, dict) else {"text": item}
        text = as_text(part.get("text"))
        if part.get("type") == "tool_reference":
            references.append(part | {"name": part.get("tool_name") or part.get("name")})
        elif is_media(part) or MEDIA_MARK.fullmatch(text):
            images.append(part)
        else:
            texts.append(text)
    result = {"role": "tool", "tool_call_id": block.get("tool_use_id")}
    yield result | {"content": "\n".join(texts)}
    if images:
        yield {"role": "user", "content": images}
    if references:
        yield result | {"content": references}


def _tools_at_the_end(declared: object, turns: list[Json]) -> list[Json] | None:
    """The tools that are left once the conversation has added and removed some."""
    blocks = (block for turn in turns for block in objects_in(turn.get("content")))
    changes = [each for each in blocks if each.get("type") in ("tool_addition", "tool_removal")]
    if not changes:
        return None if declared is None else list(map(_tool, objects_in(declared)))
    tools = {as_text(tool.get("name")): tool for tool in objects_in(declared)}
    removed = set()
    for block in changes:
        checkpoint()
        change = as_object(block.get("tool"))
        definition = as_object(change.get("definition"))
        name = as_text((definition or change).get("name"))
        if block["type"] == "tool_removal":
            removed.add(name)
        else:
            removed.discard(name)
            tools[name] = definition or tools.get(name, {}) | {"defer_loading": None}
    return [_tool(tool) for name, tool in tools.items() if name not in removed]


def _tool(tool: Json) -> Json:
    schema = as_object(tool.get("input_schema"))
    known = {key: tool.get(key) for key in ("name", "description", "strict", "defer_loading")}
    return function_tool(known | {"parameters": schema | {"type": schema.get("type", "object")}})
