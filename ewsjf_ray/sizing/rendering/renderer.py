"""What every renderer has in common, and the one that stands in where we know no better."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, Protocol

from ewsjf_ray.sizing.reading.chat import Chat, Dialect, as_json, text_of
from ewsjf_ray.sizing.reading.excerpt import READ_CHARS
from ewsjf_ray.sizing.turns import TooCostly, checkpoint

MAX_RENDERED_CHARS = 2 * READ_CHARS


class Rendered(NamedTuple):
    text: str
    is_exact: bool = False
    """Whether this is the very text that the engine tokenizes."""
    unmarked_messages: int = 0
    """How many messages lack the tokens that a template would put around them."""
    unwritten_tokens: int = 0
    """Of fixed instructions that the engine adds near the start, and the text leaves out."""


class Renderer(Protocol):
    @property
    def dialect(self) -> Dialect: ...

    @property
    def is_likeness(self) -> bool:
        """Whether the engine has a renderer of its own for this model, which this one imitates."""

    def render(self, chat: Chat) -> Rendered: ...


def joined(pieces: Iterable[str]) -> str:
    """Joins the pieces, and gives up on a text that repeats its input without end."""
    kept, chars = [], 0
    for piece in pieces:
        checkpoint()
        chars += len(piece)
        if chars > MAX_RENDERED_CHARS:
            raise TooCostly
        kept.append(piece)
    return "".join(kept)


class PlainRenderer:
    """All that a template might render, without a template."""

    dialect = Dialect()

    def __init__(self, *, is_likeness: bool = False) -> None:
        self.is_likeness = is_likeness

    def render(self, chat: Chat) -> Rendered:
        lines = (each for text in self._texts(chat) for each in ("\n", text))
        return Rendered(joined(lines)[1:], unmarked_messages=len(chat.messages))

    def _texts(self, chat: Chat) -> Iterator[str]:
        for preamble in (chat.own_template, chat.tools, chat.template_args.get("documents")):
            if preamble:
                yield as_json(preamble)
        last_question = chat.last_index_of("user")
        for index, message in enumerate(chat.messages):
            # Most templates keep only the reasoning that came after the user last spoke.
            if index > last_question and message.get("reasoning"):
                yield message["reasoning"]
            yield text_of(message["content"])
            for call in message.get("tool_calls", ()):
                yield call["function"]["name"]
                yield as_json(call["function"]["arguments"])
