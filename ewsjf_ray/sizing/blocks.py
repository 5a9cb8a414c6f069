"""Counts a prompt and names its blocks, a slice at a time, without reading a known slice twice.

An agent resends its whole context in each turn, and tokenising 100,000 tokens takes a quarter of
a second. So what each slice came to is remembered, under a keyed digest of the prompt up to its
end. Only counts and digests are kept: no text, and no tokens.
"""

import re
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from hashlib import blake2b
from threading import Lock
from typing import Any, NamedTuple

BLOCK_TOKENS = 128
SLICE_CHARS = 8192
CUT_WITHIN_CHARS = 1024
KEPT_SLICES = 32_768
"""About 60 million tokens' worth, in 30 MB."""

_BETWEEN_WORDS = re.compile(r"(?<=\S) (?=\S)")


class Slice(NamedTuple):
    pieces: int
    blocks: tuple[int, ...]
    """Those that end within it."""


class SliceCache:
    """Least recently used out first. Safe to call from several threads."""

    def __init__(self) -> None:
        self._slices: OrderedDict[bytes, Slice] = OrderedDict()
        self._lock = Lock()

    def get(self, digest: bytes) -> Slice | None:
        with self._lock:
            if known := self._slices.get(digest):
                self._slices.move_to_end(digest)
            return known

    def put(self, digest: bytes, known: Slice) -> None:
        with self._lock:
            self._slices[digest] = known
            if len(self._slices) > KEPT_SLICES:
                self._slices.popitem(last=False)


class Chain:
    """One prompt. Each block's id covers all that came before it, as in vLLM's prefix cache."""

    def __init__(self, key: bytes, context: object, cache: SliceCache) -> None:
        self.pieces = 0
        """Token ids, or the estimator's rough tokens."""
        self.cuts = 0
        self.blocks: list[int] = []
        self._digest = blake2b(ascii(context).encode(), digest_size=16, key=key).digest()
        self._cache = cache

    def add_text(self, text: str, split: Callable[[str, bool], Sequence[Any]]) -> None:
        """`split` is told whether the slice starts the prompt."""
        for part in slices(text):
            digest = self._after(part.encode(errors="surrogatepass"))
            is_whole = len(part) >= SLICE_CHARS
            known = self._cache.get(digest) if is_whole else None
            if known is None:
                known = self._name(split(part, not self.cuts))
                if is_whole:
                    self._cache.put(digest, known)
            self.cuts += 1
            self._append(known, digest)

    def add_pieces(self, pieces: Sequence[Any]) -> None:
        self._append(self._name(pieces), self._digest)

    def add_media(self, item: object, pieces: int) -> None:
        self._digest = self._after(ascii(item).encode())
        self.add_pieces(range(pieces))

    def _after(self, data: bytes) -> bytes:
        return blake2b(data, digest_size=16, key=self._digest).digest()

    def _name(self, pieces: Sequence[Any]) -> Slice:
        """By the text before the slice and the pieces so far, so a block's id does not depend on
        what follows it."""
        chain, start, blocks = blake2b(digest_size=6, key=self._digest), 0, []
        for end in range(BLOCK_TOKENS - self.pieces % BLOCK_TOKENS, len(pieces) + 1, BLOCK_TOKENS):
            chain.update(ascii(pieces[start:end]).encode())
            blocks.append(int.from_bytes(chain.digest()))
            start = end
        return Slice(len(pieces), tuple(blocks))

    def _append(self, known: Slice, digest: bytes) -> None:
        self.pieces += known.pieces
        self.blocks += known.blocks
        self._digest = digest


def slices(text: str) -> Iterator[str]:
    """Cut between words, where tokenizers cut too, and alike in all texts that start alike."""
    start = 0
    while len(text) - start > SLICE_CHARS:
        limit = start + SLICE_CHARS + CUT_WITHIN_CHARS
        space = _BETWEEN_WORDS.search(text, start + SLICE_CHARS, limit)
        if (stop := space.start() if space else limit) >= len(text):
            break
        yield text[start:stop]
        start = stop
    yield text[start:]
