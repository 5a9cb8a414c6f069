"""What the simulated model writes.

It repeats one word, unless the body's `vllm_xargs` ask for a reply in which a lost or repeated
token would show: `numbered: 1` makes each word the number of tokens before it, prompt included, and
`reasoning_tokens: N` has the model think for N words first.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from itertools import groupby
from typing import NamedTuple

from ewsjf_ray.simulation.server.vocabulary import END_THINK, ID_OF, THINK, WORD


class Kind(Enum):
    TEXT = auto()
    REASONING = auto()
    MARK = auto()
    """It opens or closes the reasoning, and no client sees it."""


class Token(NamedTuple):
    id: int
    text: str
    kind: Kind


PLAIN_TOKEN = Token(ID_OF[WORD], f" {WORD}", Kind.TEXT)


@dataclass(frozen=True, slots=True)
class Script:
    is_numbered: bool = False
    reasoning_tokens: int = 0
    prompt_tokens: int = 0
    written_tokens: int = 0
    """The end of the prompt that is the start of the reply, which another engine wrote."""

    @property
    def is_plain(self) -> bool:
        return not (self.is_numbered or self.reasoning_tokens)

    def token(self, index: int) -> Token:
        if self.is_plain:
            return PLAIN_TOKEN
        position, last_thought = self.written_tokens + index, self.reasoning_tokens
        if last_thought and position in (0, last_thought + 1):
            return Token(ID_OF[END_THINK if position else THINK], "", Kind.MARK)
        kind = Kind.REASONING if 0 < position <= last_thought else Kind.TEXT
        if self.is_numbered:
            number = self.prompt_tokens + index
            return Token(number, f" {number}", kind)
        return PLAIN_TOKEN._replace(kind=kind)

    def passages(self, length: int) -> Iterator[tuple[Kind, str]]:
        """The reasoning and the text of a reply of so many tokens."""
        if self.is_plain:
            yield Kind.TEXT, PLAIN_TOKEN.text * length
            return
        for kind, tokens in groupby(map(self.token, range(length)), lambda token: token.kind):
            if kind is not Kind.MARK:
                yield kind, "".join(token.text for token in tokens)
