"""Reads the application's own request log, which has a line for each call that has ended."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import count, islice
from typing import Annotated

from pydantic import BaseModel, Field, ValidationError
from sortedcontainers import SortedDict

from ewsjf_ray.scheduling.request import DEFAULT_TENANT, PriorityName
from ewsjf_ray.workloads.cells import MAX_TOKENS
from ewsjf_ray.workloads.tables import Row, TraceError, listed, quoted
from ewsjf_ray.workloads.trace import Trace
from ewsjf_ray.workloads.transforms import counted

FORMAT = "ewsjf-request/1"
MAX_INFERRED_BLOCKS = 16_384
"""Of one prompt: 2 million tokens."""
_WANTED_SERVICE = frozenset(
    {
        *("completed", "engine_error", "engine_lost", "client_left", "client_too_slow"),
        *("queue_full", "queue_bytes_full", "waited_too_long", "deadline_passed"),
        *("no_engine", "no_queue_manager", "internal_error"),
    }
)
"""The outcomes of calls that enough engines would have served. Others were the caller's fault."""
_Tokens = Annotated[int, Field(ge=0, le=MAX_TOKENS)]


class _Line(BaseModel):
    time: float
    outcome: str
    tenant: str | None = None
    priority: PriorityName = Field("normal", alias="class")
    model: str | None = None
    sequences: Annotated[int, Field(ge=1)] = 1
    max_output_tokens: int | None = None
    prompt_tokens: _Tokens | None = None
    output_tokens: _Tokens | None = None
    cached_prompt_tokens: _Tokens | None = None
    expected_cached_tokens: _Tokens | None = None


def is_request_log(first_rows: Iterable[Row]) -> bool:
    """A rotated log may start with a line that is cut, so any of the first rows will do."""
    for row in first_rows:
        stated = row.cells.get("format")
        if stated == FORMAT:
            return True
        if isinstance(stated, str) and stated.startswith("ewsjf-request/"):
            found = f"line {row.line}: the format is {quoted(stated)}"
            raise TraceError(f"{found}, and this release reads {FORMAT}")
    return False


class RequestLog:
    """Turns the log's rows into those of a recorded trace, and notes what that assumes."""

    def __init__(self, assumed_output: int) -> None:
        self._last_reply: dict[str, int] = defaultdict(lambda: assumed_output)
        """For each tenant, the length of its last whole reply."""
        self._unfinished = 0
        self._models: dict[str, None] = {}

    def as_recorded(self, rows: Iterable[Row]) -> Iterator[Row]:
        for row in rows:
            try:
                yield row if row.fault else self._converted(row.line, _Line(**row.cells))
            except ValidationError as error:
                yield Row(row.line, {}, f"an unreadable {error.errors()[0]['loc'][0]}")

    def notes(self) -> list[str]:
        notes = []
        if self._unfinished:
            notes.append(
                f"{counted(self._unfinished, 'request')} got no whole reply. Each is given one as "
                "long as its tenant's last, and a client's retry counts as another request."
            )
        if len(self._models) > 1:
            notes.append(
                f"The log names several models ({listed(list(self._models))}), taken here as one. "
                "To study one of them, keep only its lines."
            )
        return notes

    def _converted(self, number: int, line: _Line) -> Row:
        if line.outcome not in _WANTED_SERVICE:
            return Row(number, {}, left_out="an invalid call, or one over its tenant's limits")
        if line.prompt_tokens is None:
            return Row(number, {}, left_out="a call that ended before it was sized")
        tenant = line.tenant or DEFAULT_TENANT
        output = -(-(line.output_tokens or 0) // line.sequences)
        if line.outcome == "completed":
            self._last_reply[tenant] = output
        else:
            self._unfinished += 1
            likely = self._last_reply[tenant]
            limit = likely if line.max_output_tokens is None else line.max_output_tokens
            output = max(output, min(likely, limit))
        if line.model:
            self._models[line.model] = None
        cached = line.cached_prompt_tokens
        cells = {
            "arrived_at": line.time,
            "prompt_tokens": line.prompt_tokens,
            "output_tokens": output,
            "sequences": line.sequences,
            "cached_tokens": (line.expected_cached_tokens or 0) if cached is None else cached,
            "tenant": tenant,
            "priority": line.priority,
        }
        return Row(number, cells)


def with_inferred_prefixes(trace: Trace) -> Trace:
    """Gives each request blocks that explain how much of it was cached. The log has no block ids.

    A cached prefix is taken to come from the same tenant's earlier prompt that is nearest in
    length, as a conversation's last turn is. With no such prompt, it is cached from the start.
    """
    size, new_ids = trace.block_tokens, count()
    by_length: dict[str, SortedDict] = defaultdict(SortedDict)
    rows = []
    for row in trace.requests:
        whole = min(row.prompt_tokens // size, MAX_INFERRED_BLOCKS)
        cached = min(row.cached_tokens // size, whole)
        shared = _likely_prefix(by_length[row.tenant], cached)
        blocks = (*shared, *islice(new_ids, whole - len(shared)))
        by_length[row.tenant][whole] = blocks
        rows.append(row._replace(blocks=blocks, cached_tokens=0 if shared else cached * size))
    return replace(trace, requests=rows)


def _likely_prefix(by_length: SortedDict, cached: int) -> tuple[int, ...]:
    """`by_length` has the last prompt of each length in blocks. Its reply may be cached too."""
    longer = islice(by_length.irange(minimum=cached), 1)
    shorter = islice(by_length.irange(cached * 3 // 4, cached, reverse=True), 1)
    nearest = min((*longer, *shorter), key=lambda length: abs(length - cached), default=None)
    return () if nearest is None else tuple(by_length[nearest][:cached])
