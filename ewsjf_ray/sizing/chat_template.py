"""Renders a model's chat template with the settings and helpers that `transformers` gives it."""

import json
import re
from collections.abc import Mapping
from datetime import datetime
from typing import Any, NoReturn

from jinja2 import TemplateError
from jinja2.sandbox import ImmutableSandboxedEnvironment

from ewsjf_ray.sizing.prompts import Chat

_GENERATION_TAG = re.compile(r"({%-?\s*(?:end)?)generation(\s*-?%})")


class ChatTemplate:
    def __init__(self, sources: Mapping[str, str], defaults: Mapping[str, Any]) -> None:
        """`sources` holds a template named `default`, and perhaps one named `tool_use`.

        `defaults` are the special tokens, and the engine's default arguments.
        """
        sandbox = ImmutableSandboxedEnvironment(
            trim_blocks=True, lstrip_blocks=True, extensions=["jinja2.ext.loopcontrols"]
        )
        sandbox.filters["tojson"] = _to_json
        sandbox.globals.update(
            defaults,
            raise_exception=_raise,
            strftime_now=lambda pattern: datetime.now().strftime(pattern),
        )
        # `{% generation %}` marks text for training. `{% with %}` renders its body just the same.
        compiled = {
            name: sandbox.from_string(_GENERATION_TAG.sub(r"\1with\2", source))
            for name, source in sources.items()
        }
        self._default = compiled["default"]
        self._with_tools = compiled.get("tool_use", self._default)
        self._knows_developer = bool(re.search(r"""(["'])developer\1""", sources["default"]))

    def render(self, chat: Chat) -> str | None:
        """None if the template refuses the conversation or loses its text."""
        messages = chat.messages if self._knows_developer else chat.without_developer_role()
        text = self._render(chat, messages)
        if text is None:
            # Templates of multimodal models may want content as a list of parts.
            in_parts = [
                message | {"content": [{"type": "text", "text": message["content"]}]}
                for message in messages
            ]
            text = self._render(chat, in_parts)
        return text

    def _render(self, chat: Chat, messages: list[dict[str, Any]]) -> str | None:
        template = self._with_tools if chat.tools else self._default
        try:
            text = template.render(chat.template_args, messages=messages, tools=chat.tools or None)
        except Exception:  # A template is a program, and may fail in any way.
            return None
        asked = (m["content"].strip() for m in chat.messages if m["role"] == "user")
        return text if len(text) >= sum(map(len, asked)) else None


def _to_json(value: object, ensure_ascii: bool = False, **layout: Any) -> str:
    """Jinja's own filter sorts keys and escapes HTML."""
    return json.dumps(value, ensure_ascii=ensure_ascii, **layout)


def _raise(message: str) -> NoReturn:
    raise TemplateError(message)
