"""Finds the prompts in a body. Nothing is validated: that is for the engine."""

import json
import re
import secrets
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from ewsjf_ray.sizing.bodies import Json, as_list, flag
from ewsjf_ray.vllm_api.routes import Format

_MEDIA_WORDS = ("image", "audio", "video", "file", "document")
_MARK = secrets.token_hex(8)
MEDIA_MARK = re.compile(rf"{_MARK}(\d+)_")
"""Stands in the text for one of `Chat.media`, by its index. No caller can know it."""


@dataclass(slots=True)
class Chat:
    """A conversation of any route, in the form that chat templates take."""

    messages: list[Json] = field(default_factory=list)
    """Each has a role, and content that is one string."""
    tools: list[Any] = field(default_factory=list)
    media: list[Json] = field(default_factory=list)
    template_args: Json = field(default_factory=dict)
    templated: bool = True
    """False for a pooling model's input, which may have parts too."""

    def add(self, role: object, content: object, others: Json | None = None) -> None:
        message = {**(others or {}), "role": str(role), "content": self._text(content)}
        if isinstance(calls := message.pop("tool_calls", None), list) and calls:
            message["tool_calls"] = [_with_parsed_arguments(call) for call in calls]
        if reasoning := message.get("reasoning"):
            message["reasoning_content"] = reasoning
        self.messages.append(message)

    def without_developer_role(self) -> list[Json]:
        """As vLLM does for a template that lacks the role: one system message, at the start."""
        if all(message["role"] != "developer" for message in self.messages):
            return self.messages
        roles = ("system", "developer")
        texts = [message["content"] for message in self.messages if message["role"] in roles]
        system = {"role": "system", "content": "\n\n".join(filter(None, texts))}
        return [system, *(message for message in self.messages if message["role"] not in roles)]

    def plain_text(self) -> str:
        """All that a template might render, without the template."""
        texts = [_as_json(self.tools)] if self.tools else []
        if documents := self.template_args.get("documents"):
            texts.append(_as_json(documents))
        for message in self.messages:
            texts.append(message["content"])
            if "tool_calls" in message:
                texts.append(_as_json(message["tool_calls"]))
        return "\n".join(texts)

    def _text(self, content: object) -> str:
        if isinstance(content, list):
            return "\n".join(text for part in content if (text := self._text(part)))
        if not isinstance(content, dict):
            return "" if content is None else str(content)
        if isinstance(content.get("text"), str):
            return content["text"]
        # vLLM lets a part leave out its type, and name it by its key.
        kind = str(content.get("type") or " ".join(content))
        if any(word in kind for word in _MEDIA_WORDS):
            if isinstance(source := content.get("source"), dict) and source.get("type") == "text":
                return self._text(source.get("data"))
            # Where a cache breakpoint stands changes from turn to turn, and is not rendered.
            self.media.append({key: content[key] for key in content if key != "cache_control"})
            return f"{_MARK}{len(self.media) - 1}_"
        for key in ("content", "output", "thinking", "refusal"):
            if key in content:
                return self._text(content[key])
        return _as_json(content)


Prompt = Chat | str | list[int]


def find_prompts(route: Format, fields: Json) -> list[Prompt]:
    """`fields` are those that the engine reads."""
    if route in (Format.COMPLETIONS, Format.TOKENS):
        return _batch(fields.get("prompt"))
    if not route.generates and "messages" not in fields:
        return _batch(fields.get("input"))
    if route is Format.CHAT_BATCH:
        conversations = as_list(fields.get("messages")) or [[]]
        return [_chat(route, fields | {"messages": each}) for each in conversations]
    return [_chat(route, fields)]


def _batch(prompt: object) -> list[Prompt]:
    if not isinstance(prompt, list) or not prompt:
        return [prompt if isinstance(prompt, str) else ""]
    if not isinstance(prompt[0], str | list | dict):
        return [prompt]
    return [item if isinstance(item, str | list) else _of_parts(item) for item in prompt]


def _of_parts(content: object) -> Chat:
    chat = Chat(templated=False)
    chat.add("user", content)
    return chat


def _chat(route: Format, fields: Json) -> Chat:
    chat = Chat(tools=as_list(fields.get("tools")))
    given = fields.get("chat_template_kwargs")
    generates = flag(fields.get("add_generation_prompt"), default=route.generates)
    if effort := fields.get("reasoning_effort"):
        chat.template_args["enable_thinking"] = effort != "none"
    chat.template_args |= given if isinstance(given, dict) else {}
    chat.template_args |= {
        "add_generation_prompt": generates,
        **{key: fields[key] for key in ("documents", "reasoning_effort") if fields.get(key)},
    }
    for item in as_list(fields.get("messages")):
        if isinstance(item, dict) and "role" in item:
            chat.add(item["role"], item.get("content"), item)
        else:
            chat.add("user", item)
    return chat


def _with_parsed_arguments(call: Any) -> Any:
    """Clients send a call's arguments as a string, and templates expect an object."""
    with suppress(TypeError, KeyError, ValueError, RecursionError):
        function = call["function"]
        return call | {"function": function | {"arguments": json.loads(function["arguments"])}}
    return call


def _as_json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)
