"""Cuts the text of a very large prompt, so that no later step copies or tokenizes all of it."""

from typing import Any

from ewsjf_ray.sizing.reading.media import is_media, marked
from ewsjf_ray.sizing.turns import TooCostly, checkpoint

READ_CHARS = 2 * 1024 * 1024
"""Of one call. Text past this much is taken to be as dense as the text before it."""
KEPT_CHARS = 64
"""Of every string, so that names, roles and types stay whole."""
MAX_EXTRA_CHARS = READ_CHARS // 4
"""What those may add up to, past the text that is read."""
_HOLD_PARTS = ("content", "output")


class Excerpt:
    def __init__(self, chars: int) -> None:
        self.skipped_chars = 0
        self._chars_left = chars

    def of(self, value: Any, holds_parts: bool = False) -> Any:
        """A copy of parsed JSON in which the strings after the first `chars` are cut short."""
        checkpoint()
        if isinstance(value, str):
            return self._start_of(value)
        if isinstance(value, list):
            if set(map(type, value)) == {int}:
                return value
            return [self.of(item, holds_parts) for item in value]
        if not isinstance(value, dict):
            return value
        if holds_parts and is_media(value):
            return marked(value)
        return {
            self._start_of(name): self.of(item, holds_parts=name in _HOLD_PARTS)
            for name, item in value.items()
        }

    def _start_of(self, text: str) -> str:
        start = text[: max(self._chars_left, KEPT_CHARS)]
        self.skipped_chars += len(text) - len(start)
        self._chars_left -= len(start)
        if self._chars_left < -MAX_EXTRA_CHARS:
            raise TooCostly
        return start
