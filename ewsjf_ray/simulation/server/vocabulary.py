"""The simulated model's tokens: each word is one, and every server gives it the same id."""

import re
import zlib
from typing import cast

WORD = "simulated"
"""What a reply repeats."""
THINK, END_THINK = MARKS = ("<think>", "</think>")
NUMBERS = 2**20
"""A number below this is its own id."""
MOST_WORDS = 1_000_000
_MARK = re.compile("(</?think>)")


class Vocabulary(dict[str, int]):
    """Gives any word's id. It can spell numbers, its replies, and the words that it has seen."""

    def __init__(self) -> None:
        self._words: dict[int, str] = {}

    def __missing__(self, word: str) -> int:
        if len(self) > MOST_WORDS:
            self.clear()
            self._words.clear()
        is_number = word.isdecimal() and len(word) < 7 and str(int(word)) == word
        token = int(word) if is_number else _hashed(word)
        self[word], self._words[token] = token, word
        return token

    def encode(self, prompt: list[str] | list[int]) -> list[int]:
        """A prompt of ids stays as it is."""
        if prompt and isinstance(prompt[0], int):
            return cast(list[int], prompt)
        return list(map(self.__getitem__, cast(list[str], prompt)))

    def decode(self, tokens: list[int]) -> str:
        words = (_ALWAYS_KNOWN.get(token) or self._words.get(token) for token in tokens)
        spelt = (word or _unknown(token) for token, word in zip(tokens, words, strict=True))
        return "".join(word if word in MARKS else f" {word}" for word in spelt).removeprefix(" ")


def words_of(text: str) -> list[str]:
    return (_MARK.sub(r" \1 ", text) if "think>" in text else text).split()


def _hashed(word: str) -> int:
    return zlib.crc32(word.encode(errors="replace")) >> 1 | NUMBERS


def _unknown(token: int) -> str:
    return str(token) if 0 <= token < NUMBERS else f"<{token}>"


ID_OF = {word: _hashed(word) for word in (WORD, *MARKS)}
_ALWAYS_KNOWN = {token: word for word, token in ID_OF.items()}
