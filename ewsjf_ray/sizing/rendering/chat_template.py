"""Renders a model's chat template with the settings and helpers that vLLM gives it."""

import json
import re
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from typing import Any, NoReturn

from jinja2 import Template, TemplateError
from jinja2.sandbox import ImmutableSandboxedEnvironment

from ewsjf_ray.sizing.bodies import Json
from ewsjf_ray.sizing.reading.chat import Chat, Dialect, parts_of, text_of, with_parsed_arguments
from ewsjf_ray.sizing.rendering.renderer import PlainRenderer, Rendered, joined
from ewsjf_ray.sizing.turns import TooCostly, checkpoint

THINKING_EFFORTS = ("low", "medium", "high", "xhigh", "max")
_GENERATION_TAG = re.compile(r"({%-?\s*(?:end)?)generation(\s*-?%})")
_END_OF_PROMPT = "END_OF_THE_UNFINISHED_MESSAGE"
_JINJA_OPTIONS: dict[str, Any] = {
    "trim_blocks": True,
    "lstrip_blocks": True,
    "extensions": ["jinja2.ext.loopcontrols"],
}


class _Sandbox(ImmutableSandboxedEnvironment):
    """Can be interrupted even in a loop that prints nothing: some look at each pair of messages."""

    def getattr(self, obj: Any, attribute: str) -> Any:
        checkpoint()
        return super().getattr(obj, attribute)

    def getitem(self, obj: Any, argument: Any) -> Any:
        checkpoint()
        return super().getitem(obj, argument)


class ChatTemplate:
    def __init__(
        self,
        sources: Mapping[str, str],
        defaults: Mapping[str, Any],
        content_format: str = "auto",
        is_likeness: bool = False,
    ) -> None:
        """`sources` holds a template named `default`, and perhaps one named `tool_use`.

        `defaults` are the special tokens, and the engine's default arguments. `content_format` is
        its `--chat-template-content-format`. `is_likeness` says that it does not use the template.
        """
        sandbox = _Sandbox(**_JINJA_OPTIONS)
        sandbox.filters["tojson"] = _to_json
        sandbox.globals.update(
            defaults,
            raise_exception=_raise,
            strftime_now=lambda pattern: datetime.now().strftime(pattern),
        )
        self._without_tools = _Variant(sandbox, sources["default"], content_format)
        self._with_tools = self._without_tools
        if "tool_use" in sources:
            self._with_tools = _Variant(sandbox, sources["tool_use"], content_format)
        self.is_likeness = is_likeness
        used = (self._without_tools.source, self._with_tools.source)
        self.dialect = Dialect(
            merges_system_messages=is_likeness or not all(map(takes_later_system_messages, used)),
            effort_without_thinking="none" if self._can_stop_thinking() else "low",
        )

    def render(self, chat: Chat) -> Rendered:
        """Falls back on plain text if the template refuses the conversation or loses its text."""
        variant = self._without_tools if chat.tools is None else self._with_tools
        text = None if chat.own_template else variant.render(chat)
        asked = (
            part for each in chat.messages if each["role"] == "user" for part in each["content"]
        )
        if text is None or 2 * len(text) < sum(len(part.get("text", "").strip()) for part in asked):
            return PlainRenderer().render(chat)
        return Rendered(text, is_exact=not self.is_likeness)

    def _can_stop_thinking(self) -> bool:
        """vLLM's test: an effort of `none` must be accepted, and must differ from every other."""

        def greeting_at(effort: str) -> str | None:
            args = {"reasoning_effort": effort, "enable_thinking": effort != "none"}
            args["add_generation_prompt"] = True
            return self._without_tools.render(replace(_asking("Hi"), template_args=args))

        return greeting_at("none") not in (None, *map(greeting_at, THINKING_EFFORTS))


class _Variant:
    """One template, and the form in which it takes messages."""

    def __init__(self, sandbox: _Sandbox, source: str, content_format: str) -> None:
        self.source = source
        # `{% generation %}` marks text for training. `{% with %}` renders its body just the same.
        self._template: Template = sandbox.from_string(_GENERATION_TAG.sub(r"\1with\2", source))
        self._knows_developer = '"developer"' in source or "'developer'" in source
        self._takes_parts = content_format != "string"
        if content_format == "auto":
            text = self.render(_asking(["first-part", "second-part"])) or ""
            prints_the_list = re.search(r"""["']text["']""", text)
            self._takes_parts = "second-part" in text and not prints_the_list

    def render(self, chat: Chat) -> str | None:
        """None if the template refuses the conversation."""
        messages = with_parsed_arguments(chat.messages)
        if not self._knows_developer:
            messages = _with_developer_as_system(messages)
        if chat.continues_last_message and messages:
            *earlier, last = messages
            ending = parts_of(text_of(last["content"]) + _END_OF_PROMPT)
            messages = [*earlier, last | {"content": ending}]
        given = {"messages": list(map(self._as_taken, messages)), "tools": chat.tools}
        try:
            text = joined(self._template.generate({"documents": None} | chat.template_args | given))
        except TooCostly:
            raise
        except Exception:  # A template is a program, and may fail in any way.
            return None
        return text.rsplit(_END_OF_PROMPT, 1)[0] if chat.continues_last_message else text

    def _as_taken(self, message: Json) -> Json:
        parts = message["content"]
        is_tools_text = message["role"] == "tool" and all("text" in part for part in parts)
        if self._takes_parts and not is_tools_text:
            return message
        return message | {"content": text_of(parts)}


def _asking(content: object) -> Chat:
    return Chat([{"role": "user", "content": parts_of(content)}])


def _with_developer_as_system(messages: list[Json]) -> list[Json]:
    """As vLLM does for a template that lacks the role: one system message, at the start."""
    if all(message["role"] != "developer" for message in messages):
        return messages
    roles = ("system", "developer")
    leading = [message for message in messages if message["role"] in roles]
    parts = leading[0]["content"]
    if leading != messages[:1]:
        parts = parts_of("\n\n".join(filter(None, (text_of(each["content"]) for each in leading))))
    others = (message for message in messages if message["role"] not in roles)
    return [{"role": "system", "content": parts}, *others]


def takes_later_system_messages(source: str) -> bool:
    """vLLM's test. It gives the template no helpers, so one that needs any fails it too."""
    messages = [{"role": role, "content": "t"} for role in ("system", "user") * 2]
    try:
        template = ImmutableSandboxedEnvironment(**_JINJA_OPTIONS).from_string(source)
        template.render(messages=messages, add_generation_prompt=False)
    except Exception:
        return False
    return True


def _to_json(value: object, ensure_ascii: bool = False, **layout: Any) -> str:
    """JSON as `transformers` writes it. Jinja's own filter sorts keys and escapes HTML."""
    encoder = json.JSONEncoder(ensure_ascii=ensure_ascii, **layout)
    # Indenting deeply nested values multiplies their size.
    return joined(encoder.iterencode(value)) if layout.get("indent") else encoder.encode(value)


def _raise(message: str) -> NoReturn:
    raise TemplateError(message)
