"""Our own trace format: JSON Lines, a header and then one line for each request.

Only this module writes it. `readers.read_trace` reads it as it reads any other trace.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any

import orjson
from pydantic import BaseModel, Field, ValidationError

from ewsjf_ray.scheduling.request import DEFAULT_TENANT, Priority, PriorityName
from ewsjf_ray.workloads.trace import Trace, TraceRequest

FORMAT = "ewsjf-trace"
FORMAT_VERSION = 2
MEDIA_TYPE = "application/x-ndjson"

_Limit = Annotated[float, Field(ge=0, allow_inf_nan=False)]


class Details(BaseModel):
    """What version 2 adds to a line."""

    id: int | None = None
    after: tuple[int, ...] = ()
    """Ids of earlier lines."""
    pause_s: Annotated[float, Field(ge=0, le=1e9)] = 0.0
    sequences: Annotated[int, Field(ge=1, le=2**16)] = 1
    prompts: Annotated[int, Field(ge=1, le=2**16)] = 1
    cached_tokens: Annotated[int, Field(ge=0)] = 0
    tenant: str = DEFAULT_TENANT
    priority: PriorityName = "normal"
    adapter: str | None = None
    slo_ttft_s: _Limit | None = None
    slo_tpot_s: _Limit | None = None


_OPTIONAL = ("blocks", *(name for name in Details.model_fields if name != "id"))


def trace_lines(
    trace: Trace, columns: Mapping[str, Sequence[Any]] | None = None
) -> Iterator[bytes]:
    """The trace's lines. `columns` adds a value to each request, and NaN is written as null."""
    options = orjson.OPT_APPEND_NEWLINE | orjson.OPT_SERIALIZE_NUMPY
    header = {"format": FORMAT, "format_version": FORMAT_VERSION}
    yield orjson.dumps({**header, "block_tokens": trace.block_tokens}, option=options)
    columns = columns or {}
    awaited = {earlier for request in trace.requests for earlier in request.after}
    for index, (request, *values) in enumerate(zip(trace.requests, *columns.values(), strict=True)):
        record = dict(zip(request._fields[:3], request, strict=False))
        record |= {"id": index} if index in awaited else {}
        for name in _OPTIONAL:
            if (value := getattr(request, name)) != TraceRequest._field_defaults[name]:
                record[name] = value.name.lower() if isinstance(value, Priority) else value
        record |= zip(columns, values, strict=True)
        yield orjson.dumps(record, option=options)


def block_tokens_of(version: object, block_tokens: object) -> int:
    """Checks a header's values, and gives its block size."""
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"format_version is {version!r}, and this release reads up to {FORMAT_VERSION}"
        )
    if type(block_tokens) is not int or block_tokens < 1:
        raise ValueError(f"block_tokens is {block_tokens!r}, not a whole number above 0")
    return block_tokens


def details_of(cells: Mapping[str, Any]) -> Details | None:
    """A line's optional keys, or None if they are unreadable."""
    try:
        return Details.model_validate(cells)
    except ValidationError:
        return None


def with_details(rows: Sequence[TraceRequest], details: Sequence[Details]) -> list[TraceRequest]:
    index_of = {each.id: index for index, each in enumerate(details)}
    return [
        row._replace(
            after=tuple(dict.fromkeys(index_of[name] for name in each.after if name in index_of)),
            pause_s=each.pause_s,
            sequences=max(each.sequences, each.prompts),
            prompts=each.prompts,
            cached_tokens=each.cached_tokens,
            tenant=each.tenant,
            priority=Priority[each.priority.upper()],
            adapter=each.adapter,
            slo_ttft_s=each.slo_ttft_s,
            slo_tpot_s=each.slo_tpot_s,
        )
        for row, each in zip(rows, details, strict=True)
    ]
