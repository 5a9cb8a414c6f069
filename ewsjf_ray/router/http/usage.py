"""An engine's token counts, from the `usage` of any of its APIs."""

import json
import re
from typing import Any, NamedTuple

from ewsjf_ray.protocol.messages import MOST

_USAGE_KEYS = (b'"usage"', b'"billed_units"')
_COLON = re.compile(rb"\s*:\s*")
_LONGEST_USAGE_BYTES = 4096


class Usage(NamedTuple):
    """Each count is None until an engine has given it."""

    prompt_tokens: int | None = None
    """With the cached ones."""
    output_tokens: int | None = None
    cached_tokens: int | None = None

    def updated(self, usage: dict[str, Any]) -> "Usage":
        """With the counts in a `usage` object. A stream may spread them over several."""
        counts = _object(usage, "tokens", "billed_units") or usage  # Cohere nests them.
        prompt = _count(counts, "prompt_tokens", "input_tokens")
        output = _count(counts, "completion_tokens", "output_tokens")
        if prompt is None and output is None:
            prompt = _count(counts, "total_tokens")  # All that a rerank call has.
        details = _object(usage, "prompt_tokens_details", "input_tokens_details")
        cached = _count(details or usage, "cached_tokens", "cache_read_input_tokens")
        if prompt is not None:
            # Anthropic's `input_tokens` leaves out what the cache read or wrote.
            prompt += _count(usage, "cache_read_input_tokens") or 0
            prompt += _count(usage, "cache_creation_input_tokens") or 0
        return Usage(
            prompt_tokens=self.prompt_tokens if prompt is None else min(prompt, MOST),
            output_tokens=self.output_tokens if output is None else output,
            cached_tokens=self.cached_tokens if cached is None else cached,
        )


def usage_in(reply: bytes) -> Usage:
    """Of a whole JSON reply. Only the usage is parsed, as embeddings can run to megabytes."""
    for key in _USAGE_KEYS:
        at = len(reply)
        while (at := reply.rfind(key, 0, at)) >= 0:
            if not (colon := _COLON.match(reply, at + len(key))):
                continue
            rest = reply[colon.end() : colon.end() + _LONGEST_USAGE_BYTES].decode(errors="replace")
            try:
                usage, _ = json.JSONDecoder().raw_decode(rest)
            except (ValueError, RecursionError):
                break
            if isinstance(usage, dict):
                return Usage().updated(usage)
    return Usage()


def _object(fields: dict[str, Any], *names: str) -> dict[str, Any] | None:
    for name in names:
        if isinstance(value := fields.get(name), dict):
            return value
    return None


def _count(fields: dict[str, Any], *names: str) -> int | None:
    """The first of these that is a count. Cohere's are floats."""
    for name in names:
        value = fields.get(name)
        if isinstance(value, int | float) and not isinstance(value, bool) and 0 <= value < MOST:
            return int(value)
    return None
