"""Our own trace format: JSON Lines, a header and then one line for each request.

Only this module writes it. `readers.read_trace` reads it as it reads any other trace.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import orjson

from ewsjf_ray.workloads.trace import Trace

FORMAT = "ewsjf-trace"
FORMAT_VERSION = 1
_FIELDS = ("arrived_at", "prompt_tokens", "output_tokens", "blocks")
MEDIA_TYPE = "application/x-ndjson"


def trace_lines(
    trace: Trace, columns: Mapping[str, Sequence[Any]] | None = None
) -> Iterator[bytes]:
    """`columns` adds one value to each request, such as a timing. NaN is written as null."""
    options = orjson.OPT_APPEND_NEWLINE | orjson.OPT_SERIALIZE_NUMPY
    header = {"format": FORMAT, "format_version": FORMAT_VERSION}
    yield orjson.dumps({**header, "block_tokens": trace.block_tokens}, option=options)
    columns = columns or {}
    for request, *values in zip(trace.requests, *columns.values(), strict=True):
        record = {name: getattr(request, name) for name in _FIELDS}
        record |= zip(columns, values, strict=True)
        if not request.blocks:
            del record["blocks"]
        yield orjson.dumps(record, option=options)


def block_tokens_of(version: object, block_tokens: object) -> int:
    """Checks a header's values, and gives its block size."""
    if version != FORMAT_VERSION:
        raise ValueError(
            f"format_version is {version!r}, and this release reads version {FORMAT_VERSION}"
        )
    if type(block_tokens) is not int or block_tokens < 1:
        raise ValueError(f"block_tokens is {block_tokens!r}, not a whole number above 0")
    return block_tokens
