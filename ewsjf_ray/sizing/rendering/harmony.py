"""Harmony, the format of gpt-oss. vLLM writes it without the model's chat template.

The `oss-harmony` library gives only token ids, for the whole conversation at once. We need the
text, so that an agent's earlier turns are not tokenized again.
"""

import json
from collections.abc import Iterator
from datetime import date
from typing import Any

from ewsjf_ray.sizing.bodies import Json, as_list, as_object, as_text
from ewsjf_ray.sizing.reading.chat import Chat, Dialect, as_json, text_of
from ewsjf_ray.sizing.rendering.renderer import Rendered, joined

_SYSTEM = """You are ChatGPT, a large language model trained by OpenAI.
Knowledge cutoff: 2024-06
Current date: {today}

Reasoning: {effort}

# Valid channels: analysis, commentary, final. Channel must be included for every message."""
_TOOL_CHANNEL = "\nCalls to these tools must go to the commentary channel: 'functions'."
_INSTRUCTING = ("system", "developer")
_SCALARS = {"string": "string", "number": "number", "integer": "number", "boolean": "boolean"}


class HarmonyRenderer:
    is_likeness = True

    def __init__(self, *, merges_system_messages: bool) -> None:
        self.dialect = Dialect(
            merges_system_messages, effort_without_thinking="low", keeps_items_apart=True
        )

    def render(self, chat: Chat) -> Rendered:
        return Rendered(joined(_conversation(chat)))


def _conversation(chat: Chat) -> Iterator[str]:
    messages, instructions = chat.messages, ""
    if messages and messages[0]["role"] in _INSTRUCTING:
        instructions, messages = text_of(messages[0]["content"], ""), messages[1:]
    effort = as_text(chat.template_args.get("reasoning_effort")) or "medium"
    system = _SYSTEM.format(today=date.today(), effort=effort)
    yield from _message("system", system + (_TOOL_CHANNEL if chat.tools else ""))
    if instructions or chat.tools:
        sections = [f"# Instructions\n\n{instructions}"] if instructions else []
        sections += [joined(_tools(chat.tools))] if chat.tools else []
        yield from _message("developer", "\n\n".join(sections))

    calls = (call for message in messages for call in message.get("tool_calls", ()))
    called = {call["id"]: call["function"]["name"] for call in calls}
    answers = (index for index, message in enumerate(messages) if _is_final_answer(message))
    last_answer = max(answers, default=-1)
    for index, message in enumerate(messages):
        role, text = message["role"], text_of(message["content"], "")
        if role == "assistant":
            yield from _reply(message, text, keeps_reasoning=index > last_answer)
        elif role == "tool":
            name = called.get(message.get("tool_call_id"), "")
            yield from _message(f"functions.{name}<|channel|>commentary to=assistant", text)
        elif role in _INSTRUCTING:
            yield from _message("developer", f"# Instructions\n\n{text}")
        else:
            yield from _message(role, text)
    yield "<|start|>assistant"


def _is_final_answer(message: Json) -> bool:
    is_reply = message["role"] == "assistant" and "tool_calls" not in message
    return is_reply and bool(text_of(message["content"]))


def _reply(message: Json, text: str, keeps_reasoning: bool) -> Iterator[str]:
    calls = message.get("tool_calls", ())
    if text and calls:
        yield from _message("assistant<|channel|>commentary", text)
    if keeps_reasoning and message.get("reasoning"):
        yield from _message("assistant<|channel|>analysis", message["reasoning"])
    if text and not calls:
        yield from _message("assistant<|channel|>final", text)
    for call in calls:
        name, arguments = call["function"]["name"], call["function"]["arguments"]
        header = f"assistant to=functions.{name}<|channel|>commentary json"
        yield from _message(header, as_json(arguments), end="<|call|>")


def _message(header: str, text: str, end: str = "<|end|>") -> Iterator[str]:
    yield from ("<|start|>", header, "<|message|>", text, end)


def _tools(tools: list[Json]) -> Iterator[str]:
    """Each function as a TypeScript declaration."""
    yield "# Tools\n\n## functions\n\nnamespace functions {\n\n"
    for tool in tools:
        function = as_object(tool.get("function"))
        for line in as_text(function.get("description")).splitlines():
            yield f"// {line}\n"
        yield f"type {as_text(function.get('name'))} = ("
        if function.get("parameters") is not None:
            yield "_: "
            yield from _type(function["parameters"], indent="")
        yield ") => any;\n\n"
    yield "} // namespace functions"


def _type(given: Any, indent: str) -> Iterator[str]:
    schema = as_object(given)
    kind = schema.get("type")
    if "oneOf" in schema:
        for choice in as_list(schema["oneOf"]):
            yield f"\n{indent} | "
            yield from _type(choice, indent + "   ")
    elif isinstance(kind, list):
        yield " | ".join(_SCALARS.get(name, name) for name in map(as_text, kind))
    elif kind == "object":
        yield from _object(schema, indent)
    elif kind == "array" and "items" in schema:
        yield from _type(schema["items"], indent)
        yield "[]"
    elif kind == "array":
        yield "Array<any>"
    elif kind == "string" and schema.get("enum"):
        yield " | ".join(f'"{as_text(choice)}"' for choice in as_list(schema["enum"]))
    else:
        yield _SCALARS.get(as_text(kind), "any")


def _object(schema: Json, indent: str) -> Iterator[str]:
    if description := as_text(schema.get("description")):
        yield f"{indent}// {description}\n"
    yield "{\n"
    required = set(map(as_text, as_list(schema.get("required"))))
    for name, given in as_object(schema.get("properties")).items():
        field = as_object(given)
        if title := as_text(field.get("title")):
            yield f"{indent}// {title}\n{indent}//\n"
        if description := as_text(field.get("description")):
            yield f"{indent}// {description}\n"
        yield f"{indent}{name}{'' if name in required else '?'}: "
        yield from _type(field, indent + "    ")
        yield f", // default: {json.dumps(field['default'])}\n" if "default" in field else ",\n"
    yield f"{indent}}}"
