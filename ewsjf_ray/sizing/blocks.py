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

from ewsjf_ray.scheduling.sizes import BLOCK_TOKENS
from ewsjf_ray.sizing.turns import checkpoint

MAX_BLOCKS = 65_536
SLICE_CHARS = 8192
SLICE_TOKENS = 64 * BLOCK_TOKENS
CUT_WITHIN_CHARS = 1024
HASHED_CHARS = 256 * 1024
KEPT_SLICES = 32_768
"""About 60 million tokens' worth, in 30 MB."""

_BETWEEN_WORDS = re.compile(r"(?<=\S) (?=\S)")


class Slice(NamedTuple):
    pieces: int
    blocks: tuple[int, ...]
    """The ids of the blocks that end within this slice."""


class SliceCache:
    """What recent slices came to. The least recently used leaves first.

    Safe to call from several threads.
    """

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

    def __init__(self, seed: bytes, cache: SliceCache) -> None:
        """Only chains with the same `seed` share blocks."""
        self.pieces = 0
        """How many token ids so far, or without a tokenizer, how many rough tokens."""
        self.slices = 0
        self.blocks: list[int] = []
        self.digest = seed
        """Of all that has been added."""
        self._cache = cache

    def add_text(self, text: str, split: Callable[[str, bool], Sequence[Any]]) -> None:
        """`split` makes pieces of a slice, and is told whether that slice starts the prompt."""
        for part in slices(text):
            checkpoint()
            digest = self._digest_with(part.encode(errors="surrogatepass"))
            is_whole = len(part) >= SLICE_CHARS
            known = self._cache.get(digest) if is_whole else None
            if known is None:
                known = self._slice_of(split(part, not self.slices))
                if is_whole:
                    self._cache.put(digest, known)
            self.slices += 1
            self._append(known, digest)

    def add_token_ids(self, ids: Sequence[Any]) -> None:
        for start in range(0, len(ids), SLICE_TOKENS):
            checkpoint()
            part = ids[start : start + SLICE_TOKENS]
            self._append(self._slice_of(part), self._digest_with(ascii(part).encode()))

    def add_placeholder(self, identity: str, pieces: int) -> None:
        """Stands for tokens that we cannot list, such as an image's."""
        self.digest = self._digest_with(identity.encode())
        self._append(self._slice_of(range(pieces)), self.digest)

    def _digest_with(self, data: bytes) -> bytes:
        return blake2b(data, digest_size=16, key=self.digest).digest()

    def _slice_of(self, pieces: Sequence[Any]) -> Slice:
        """Names each block that ends in these pieces, by all that comes before its end."""
        running, start, blocks = blake2b(digest_size=6, key=self.digest), 0, []
        for end in range(BLOCK_TOKENS - self.pieces % BLOCK_TOKENS, len(pieces) + 1, BLOCK_TOKENS):
            running.update(ascii(pieces[start:end]).encode())
            blocks.append(int.from_bytes(running.digest()))
            start = end
        return Slice(len(pieces), tuple(blocks))

    def _append(self, known: Slice, digest: bytes) -> None:
        self.pieces += known.pieces
        self.blocks += known.blocks[: MAX_BLOCKS - len(self.blocks)]
        self.digest = digest


def digest_of(value: object, key: bytes = b"") -> bytes:
    """A digest of parsed JSON. A long string is read in parts, and never copied whole."""
    running, pending = blake2b(digest_size=16, key=key), [value]
    while pending:
        checkpoint()
        item = pending.pop()
        if isinstance(item, str | list | tuple | dict):
            running.update(f"{type(item).__name__} {len(item)}:".encode())
        if isinstance(item, str):
            for start in range(0, len(item), HASHED_CHARS):
                checkpoint()
                running.update(item[start : start + HASHED_CHARS].encode(errors="surrogatepass"))
        elif isinstance(item, dict):
            pending += [*item, *item.values()]
        elif isinstance(item, list | tuple):
            pending += item
        else:
            running.update(f"{item!r},".encode())
    return running.digest()


def slices(text: str) -> Iterator[str]:
    """Cuts a text between words, where tokenizers cut too. Texts that start alike are cut alike."""
    start = 0
    while len(text) - start > SLICE_CHARS:
        limit = start + SLICE_CHARS + CUT_WITHIN_CHARS
        space = _BETWEEN_WORDS.search(text, start + SLICE_CHARS, limit)
        if (stop := space.start() if space else limit) >= len(text):
            break
        yield text[start:stop]
        start = stop
    yield text[start:]
