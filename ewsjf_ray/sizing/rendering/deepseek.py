"""A close likeness of the format of DeepSeek V3.2 and V4, which have no chat template."""

from collections.abc import Iterator, Mapping
from typing import Any

from ewsjf_ray.sizing.bodies import Json
from ewsjf_ray.sizing.reading.chat import Chat, Dialect, as_json, text_of, with_parsed_arguments
from ewsjf_ray.sizing.rendering.renderer import Rendered, joined

TOOL_INSTRUCTION_TOKENS = 250
EFFORT_INSTRUCTION_TOKENS = 80
"""About what the engine adds to explain how tools are called, and to ask for a high effort."""
_LOW_EFFORTS = ("minimal", "low", "medium")


def _token(name: str) -> str:
    return f"\N{FULLWIDTH VERTICAL LINE}{name}\N{FULLWIDTH VERTICAL LINE}"


_START = f"<{_token('begin▁of▁sentence')}>"
_END = f"<{_token('end▁of▁sentence')}>"
_USER = f"<{_token('User')}>"
_ASSISTANT = f"<{_token('Assistant')}>"
_MARKUP = _token("DSML")


class DeepSeekRenderer:
    dialect = Dialect(merges_system_messages=True)
    is_likeness = True

    def __init__(self, defaults: Mapping[str, Any], *, is_v4: bool) -> None:
        """`defaults` are the engine's default template arguments."""
        self._defaults = defaults
        self._is_v4 = is_v4

    def render(self, chat: Chat) -> Rendered:
        args = {**self._defaults, **chat.template_args}
        switches = [args[name] for name in ("thinking", "enable_thinking") if name in args]
        thinks = any(switches) if switches else self._is_v4
        if not thinks:
            reasoning_from = len(chat.messages)
        elif self._is_v4 and chat.tools:
            reasoning_from = 0
        else:
            reasoning_from = chat.last_index_of("user", "developer")

        instructions = TOOL_INSTRUCTION_TOKENS if chat.tools else 0
        if self._is_v4 and thinks and args.get("reasoning_effort") not in _LOW_EFFORTS:
            instructions += EFFORT_INSTRUCTION_TOKENS
        messages = with_parsed_arguments(chat.messages)
        tools = joined(as_json(tool.get("function")) + "\n" for tool in chat.tools or ())
        turns = [
            joined(_turn(each, index >= reasoning_from)) for index, each in enumerate(messages)
        ]
        has_system = bool(messages) and messages[0]["role"] == "system"
        turns.insert(1 if self._is_v4 and has_system else 0, tools)
        text = joined([_START, *turns, _ASSISTANT, "<think>"])
        return Rendered(text, unwritten_tokens=instructions)


def _turn(message: Json, keeps_reasoning: bool) -> Iterator[str]:
    text = text_of(message["content"])
    if message["role"] == "assistant":
        yield _ASSISTANT
        if keeps_reasoning:
            yield from ("<think>", message.get("reasoning", ""))
        yield from ("</think>", text, *_calls(message.get("tool_calls", [])), _END)
    elif message["role"] == "tool":
        yield from (_USER, "<tool_result>", text, "</tool_result>")
    else:
        yield from ("" if message["role"] == "system" else _USER, text)


def _calls(calls: list[Json]) -> Iterator[str]:
    if not calls:
        return
    yield f"\n\n<{_MARKUP}tool_calls>\n"
    for call in calls:
        yield f'<{_MARKUP}invoke name="{call["function"]["name"]}">\n'
        for name, value in call["function"]["arguments"].items():
            opening = f'<{_MARKUP}parameter name="{name}" string="{as_json(type(value) is str)}">'
            yield from (opening, as_json(value), f"</{_MARKUP}parameter>\n")
        yield f"</{_MARKUP}invoke>\n"
    yield f"</{_MARKUP}tool_calls>"
