"""What each API has to provide for its streams to be resumed."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Protocol

from ewsjf_ray.router.http import sse
from ewsjf_ray.router.http.sse import Json
from ewsjf_ray.sizing.size import Size


class CannotResume(Exception):
    """Its message completes "The stream is not resumed, as ...", and quotes nothing of the call."""


class EngineBusy(Exception):
    """The next engine is full or at fault, so another may yet continue the reply."""

    def __init__(self, status: int) -> None:
        self.status = status


class NextEngine(Protocol):
    async def ask(self, path: str, fields: Json) -> Json:
        """Posts a call that is answered whole. Raises CannotResume if the engine refuses it."""


@dataclass(slots=True)
class Passage:
    """A run of the reply that is all reasoning, or all text."""

    is_reasoning: bool
    pieces: list[str] = field(default_factory=list)

    @property
    def text(self) -> str:
        return "".join(self.pieces)


class ReplySoFar(ABC):
    """What the client has been sent of a reply, from however many engines."""

    def __init__(self, body: Json, size: Size) -> None:
        self.body = body
        self.passages: list[Passage] = []
        self.obstacle: str | None = None
        """Why the reply cannot go on, if something in it stands in the way."""
        self._max_output_tokens = size.max_output_tokens

    @abstractmethod
    def take(self, event: Json) -> None: ...

    @abstractmethod
    async def continuation(self, engine: NextEngine) -> "Splice": ...

    def ending(self) -> bytes:
        """The events that are missing, if the reply itself is whole. Otherwise empty."""
        return b""

    def check(self) -> None:
        if self.obstacle and not self.ending():
            raise CannotResume(self.obstacle)

    @property
    def is_in_text(self) -> bool:
        return bool(self.passages) and not self.passages[-1].is_reasoning

    def tokens_left(self, output_tokens: int) -> int | None:
        """None if the request has no limit."""
        if self._max_output_tokens is None:
            return None
        if output_tokens >= self._max_output_tokens:
            raise CannotResume("it has reached its limit, and its last events are lost")
        return self._max_output_tokens - output_tokens


class Splice(ABC):
    """A call that continues a reply, and the rewriting of its events."""

    def __init__(self, body: Json, prompt_tokens: int, output_tokens: int) -> None:
        self.body = body
        self.prompt_tokens = prompt_tokens
        self.output_tokens = output_tokens
        """Of the reply so far, which this call has at the end of its prompt."""
        self.began = False
        self._partial = b""

    @abstractmethod
    def rewrite(self, event: Json) -> Iterable[bytes]:
        """Sets `began` once the engine has produced a token."""

    def feed(self, chunk: bytes) -> bytes:
        whole, self._partial = sse.whole_and_partial(self._partial + chunk)
        rewritten: list[bytes] = []
        for event in sse.split(whole):
            fields = sse.object_in(sse.data_of(event))
            is_error = fields.get("error") or fields.get("type") in ("error", "response.failed")
            if is_error and not self.began:
                raise EngineBusy(500)
            if fields and not is_error:
                rewritten += self.rewrite(fields)
            elif self.began:
                rewritten.append(event)
        return b"".join(rewritten)

    def require_prompt_of(self, tokens: int | None) -> None:
        """vLLM ignores the ids without a word where it must render the prompt, as with media."""
        if tokens != self.prompt_tokens + self.output_tokens:
            raise CannotResume("the next engine did not take the reply so far as its prompt")


def with_prompt_ids(body: Json, ids: list[int]) -> Json:
    """vLLM takes these in place of the conversation. They are meant for disaggregated serving."""
    return body | {"kv_transfer_params": {"prompt_token_ids": ids}}


def lost_its_place() -> CannotResume:
    return CannotResume("the next engine's parser mixes up its reasoning and its text")
