"""What an engine has streamed so far, kept so cheaply that every stream can afford it.

For each token it does one append. Counting and compressing wait for the next heartbeat, and nothing
is parsed unless the engine is lost.
"""

import re
import zlib

from ewsjf_ray.router.http import sse
from ewsjf_ray.vllm_api.routes import Format

BLOCK_BYTES = 16 * 1024
"""Events are compressed in blocks of about this size. They repeat so much that a tenth is left."""
MOST_BYTES = 64 * 2**20
MOST_BYTES_AT_ONCE = 2**20
"""No model writes so much in all, or between two heartbeats. Such a stream is not kept."""

_OUTPUT_IDS = re.compile(rb'"token_ids": ?\[([^\]]+)')
_PROMPT_IDS = re.compile(rb'"prompt_token_ids": ?\[([^\]]+)')
_TOKEN_MARKS = {Format.MESSAGES: b'"content_block_delta"', Format.RESPONSES: b'.delta"'}


class Transcript:
    def __init__(self, route: Format, *, keeps_events: bool) -> None:
        self.keeps_events = keeps_events
        """False if it only counts, from the start or since the stream grew too long."""
        self.has_token_ids = False
        """The count of tokens is the engine's own. Otherwise each event counts as one."""
        self._fresh: list[bytes] = []
        self.add = self._fresh.append
        """Takes whole events."""
        self._token_mark = _TOKEN_MARKS.get(route, b"data:")
        self._tokens = 0
        self._first_event: bytes | None = None
        """It may list the prompt's token ids, which are slow to compress and do not shrink much."""
        self._blocks: list[bytes] = []
        self._open_block = b""
        self._kept_bytes = 0

    def output_tokens(self) -> int:
        if self._fresh:
            self._take_fresh()
        return self._tokens

    def prompt_tokens(self) -> int | None:
        """None unless the engine has listed the prompt's token ids."""
        self.output_tokens()
        listed = _PROMPT_IDS.search(self._first_event or b"")
        return listed[1].count(b",") + 1 if listed else None

    def count_from(self, tokens: int) -> None:
        """Corrects the count, once the reply so far has been tokenised."""
        self.output_tokens()
        self._tokens = tokens

    def take_blocks(self) -> list[bytes]:
        """Hands over the events since the last call, in blocks that `events_in` reads."""
        self.output_tokens()
        blocks, self._blocks = [*self._blocks, self._open_block], []
        self._open_block = b""
        return blocks

    def _take_fresh(self) -> None:
        events = b"".join(self._fresh)
        self._fresh.clear()
        if self._first_event is None:
            self._first_event = sse.split(events)[0]
            self._blocks.append(self._first_event)
            self._count(self._first_event)
            events = events[len(self._first_event) :]
        self._count(events)
        self._kept_bytes += len(events)
        if len(events) > MOST_BYTES_AT_ONCE or self._kept_bytes > MOST_BYTES:
            self.keeps_events, self._blocks, self._open_block = False, [], b""
        if self.keeps_events:
            self._open_block += events
            if len(self._open_block) >= BLOCK_BYTES:
                self._blocks.append(_Compressed.of(self._open_block))
                self._open_block = b""

    def _count(self, events: bytes) -> None:
        if ids := _OUTPUT_IDS.findall(events):
            self.has_token_ids = True
            self._tokens += b",".join(ids).count(b",") + 1
        elif not self.has_token_ids:
            is_chat = self._token_mark == b"data:"
            # A chat opens with an event that only names the role.
            self._tokens += max(
                events.count(self._token_mark) - is_chat * events.count(b'"role"'), 0
            )


class _Compressed(bytes):
    __slots__ = ()

    @classmethod
    def of(cls, events: bytes) -> "_Compressed":
        # An event repeats the one before it, so a 1 KiB window is enough, and is quick to set up.
        compressor = zlib.compressobj(level=1, wbits=-10, memLevel=4)
        return cls(compressor.compress(events) + compressor.flush())


def events_in(block: bytes) -> list[sse.Json]:
    if isinstance(block, _Compressed):
        block = zlib.decompress(block, wbits=-10)
    objects = (sse.object_in(sse.data_of(event)) for event in sse.split(block))
    return [fields for fields in objects if fields]
