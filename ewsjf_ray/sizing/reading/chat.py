"""A conversation from any route, in the form that vLLM hands to a chat template."""

import json
from dataclasses import dataclass, field
from typing import Any

from ewsjf_ray.sizing.bodies import Json, as_list, as_object, as_text, flag, objects_in
from ewsjf_ray.sizing.reading.media import is_media, marked
from ewsjf_ray.sizing.turns import TooCostly, checkpoint

BILLING_HEADER = "x-anthropic-billing-header"
"""Starts Claude Code's first system block. It differs in each call, and vLLM drops it."""
MAX_ARGUMENT_VALUES = 150_000
"""Tool calls' arguments are JSON within a string, so the body's own allowance did not see them."""
_UNSET = (None, "auto")


@dataclass(frozen=True, slots=True)
class Dialect:
    """The ways in which vLLM reads the same body differently for different models."""

    merges_system_messages: bool = False
    """On `/v1/messages`, later system messages move into the first."""
    effort_without_thinking: str = "none"
    """The reasoning effort that `thinking: disabled` becomes."""
    keeps_items_apart: bool = False
    """On `/v1/responses`, each item of a reply is a message of its own."""
    drops_unused_tools: bool = False
    """With `tool_choice: none`, the tools are not rendered."""


@dataclass(slots=True)
class Chat:
    messages: list[Json]
    """Each has a `role`, and `content` as a list of parts."""
    tools: list[Json] | None = None
    template_args: Json = field(default_factory=dict)
    continues_last_message: bool = False
    own_template: str = ""
    """One that the caller sent. We never run it."""

    def last_index_of(self, *roles: str) -> int:
        """-1 if no message has such a role."""
        found = (index for index, each in enumerate(self.messages) if each["role"] in roles)
        return max(found, default=-1)


def chat_of(fields: Json, dialect: Dialect, *, generates: bool) -> Chat:
    """Reads the fields of a chat request. Other routes are converted to one first."""
    given = as_object(fields.get("chat_template_kwargs"))
    effort = fields.get("reasoning_effort")
    from_fields = {
        "add_generation_prompt": flag(fields.get("add_generation_prompt"), default=generates),
        "documents": fields.get("documents"),
        "reasoning_effort": effort,
    }
    if effort is not None and "enable_thinking" not in given:
        from_fields["enable_thinking"] = effort != "none"
    template_args = _without_unset(given) | _without_unset(from_fields)

    tools = None
    is_unused = dialect.drops_unused_tools and fields.get("tool_choice") == "none"
    if fields.get("tools") is not None and not is_unused:
        tools = list(map(_tool, objects_in(fields["tools"])))
    if "tools" in template_args:
        tools = objects_in(template_args.pop("tools"))
    return Chat(
        messages=[_message(each) for each in objects_in(fields.get("messages")) if "role" in each],
        tools=tools,
        template_args=template_args,
        continues_last_message=flag(fields.get("continue_final_message")),
        own_template=as_text(fields.get("chat_template") or given.get("chat_template")),
    )


def function_tool(definition: Json) -> Json:
    return {"type": "function", "function": definition}


def function_call(call_id: Any, name: Any, arguments: Any) -> Json:
    return {"id": call_id, "function": {"arguments": arguments, "name": name}, "type": "function"}


def parts_of(content: object) -> list[Json]:
    """Each is a text or a `tool_reference`. A media part becomes the text of its mark."""
    if isinstance(content, str):
        return [{"type": "text", "text": content}]
    return [part for item in as_list(content) for part in _parts_of_item(item)]


def text_of(parts: list[Json], separator: str = "\n") -> str:
    texts = [text for part in parts if (text := part.get("text") or part.get("name"))]
    return separator.join(texts)


def with_parsed_arguments(messages: list[Json]) -> list[Json]:
    """Clients send a call's arguments as a string, and templates expect an object."""
    values_left = MAX_ARGUMENT_VALUES

    def parsed(call: Json) -> Json:
        nonlocal values_left
        checkpoint()
        arguments = call["function"]["arguments"]
        if isinstance(arguments, str):
            values_left -= sum(map(arguments.count, ",[{"))
            if values_left < 0:
                raise TooCostly
            arguments = _arguments_in(arguments)
        return function_call(call["id"], call["function"]["name"], as_object(arguments))

    return [
        each | {"tool_calls": list(map(parsed, each["tool_calls"]))}
        if "tool_calls" in each
        else each
        for each in messages
    ]


def as_json(value: object) -> str:
    """JSON as vLLM and `transformers` write it. A string is taken to be JSON already."""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _arguments_in(text: str) -> object:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        # vLLM drops what does not parse. Long text may only be cut short by an `Excerpt`.
        return {"": text} if len(text) > 4096 else {}


def _without_unset(args: Json) -> Json:
    return {name: value for name, value in args.items() if value not in _UNSET}


def _tool(tool: Json) -> Json:
    """Only the keys that vLLM knows, in its order."""
    checkpoint()
    given = as_object(tool.get("function"))
    function = {key: given.get(key) for key in ("name", "description", "parameters")}
    deferred = {} if tool.get("defer_loading") is None else {"defer_loading": tool["defer_loading"]}
    options = {key: given[key] for key in ("strict", "defer_loading") if given.get(key) is not None}
    return function_tool(function | (deferred | options)) | deferred


def _message(given: Json) -> Json:
    checkpoint()
    role, parts = as_text(given["role"]), parts_of(given.get("content"))
    if role == "system":
        parts = _without_billing_header(parts)
    message = {"role": role, "content": parts}
    if role == "assistant":
        if calls := objects_in(given.get("tool_calls")):
            message["tool_calls"] = list(map(_call, calls))
        reasoning = given.get("reasoning") or given.get("reasoning_content")
        if isinstance(reasoning, str):
            message["reasoning"] = message["reasoning_content"] = reasoning
    for key in ("tool_call_id", "name", "task"):
        if isinstance(given.get(key), str):
            message[key] = given[key]
    return message


def _call(given: Json) -> Json:
    function = as_object(given.get("function"))
    name, arguments = as_text(function.get("name")), function.get("arguments") or ""
    return function_call(as_text(given.get("id")), name, arguments)


def _without_billing_header(parts: list[Json]) -> list[Json]:
    kept = []
    for part in parts:
        if not part.get("text", "").startswith(BILLING_HEADER):
            kept.append(part)
        elif rest := part["text"].partition("\n")[2]:
            kept.append({"type": "text", "text": rest})
    return kept


def _parts_of_item(item: object) -> list[Json]:
    checkpoint()
    if not isinstance(item, dict):
        return parts_of(item) if isinstance(item, str | list) else []
    if is_media(item):
        return [marked(item)]
    if item.get("type") == "tool_reference":
        return [{"type": "tool_reference", "name": as_text(item.get("name"))}]
    for key in ("text", "thinking", "refusal", "content", "output"):
        if key in item:
            return parts_of(item[key])
    return parts_of(as_object(item.get("source")).get("data") or as_json(item))
