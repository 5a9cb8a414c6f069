"""Reads a log of requests, in whatever layout, or one of our own recordings."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ewsjf_ray.workloads import recording
from ewsjf_ray.workloads.cells import Column, read_counts
from ewsjf_ray.workloads.gathering import RECORDED, Gathered, Skips, gather
from ewsjf_ray.workloads.hints import Hints
from ewsjf_ray.workloads.layouts import ColumnChooser, Layout, prompt_test
from ewsjf_ray.workloads.names import column_key, is_statistic
from ewsjf_ray.workloads.request_log import RequestLog, is_request_log, with_inferred_prefixes
from ewsjf_ray.workloads.tables import Row, Table, TraceError, open_table, quoted
from ewsjf_ray.workloads.times import Times, read_times
from ewsjf_ray.workloads.trace import Trace, TraceRequest
from ewsjf_ray.workloads.transforms import counted, select

ASSUMED_OUTPUT = 64
COLUMNS_WITHIN_ROWS = 1000
MOONCAKE_BLOCK_TOKENS = 512
MAX_SPAN_YEARS = 10
"""A log that is longer has times in two units, or from two clocks."""
SECONDS_A_YEAR = 365.25 * 86_400
NO_HINTS = Hints()


@dataclass(frozen=True, slots=True)
class Reading:
    trace: Trace
    summary: str
    """What was read, and how."""
    notes: list[str]
    """What was skipped or assumed. The user should see these."""
    timed: bool = True
    """False for a table of lengths, whose requests all arrive at 0."""


def read_trace(path: Path | str, max_rows: int | None = None, hints: Hints = NO_HINTS) -> Reading:
    """Reads the first `max_rows` of a log. A TraceError gives the path, line and cause."""
    try:
        with open_table(Path(path), prompt_test(hints)) as table:
            return _read(table, max_rows, hints)
    except TraceError as error:
        raise TraceError(f"{path}: {error}") from None


@dataclass(frozen=True, slots=True)
class _Source:
    layout: Layout
    rows: Iterable[Row]
    block_tokens: int | None = None
    """Known for our own formats only."""
    request_log: RequestLog | None = None
    looks_like_report: bool = False
    """Whether its columns are those of a summary of a run."""


def _read(table: Table, max_rows: int | None, hints: Hints) -> Reading:
    source, skips = _recognise(table, hints), Skips()
    layout = source.layout
    found = gather(islice(source.rows, max_rows), layout, skips)
    times, prompts, outputs = _numbers_in(found, layout, table.separator, hints)
    kept = _readable(found, layout, skips, times.seconds, prompts, outputs)
    # Public traces log a failed request with a length of 0. In ours, it is an embedding.
    if layout is not RECORDED:
        for index in np.flatnonzero(kept & ((prompts == 0) | (outputs == 0))):
            skips.add(found.lines[index], "a length of 0 (a failed request)")
            kept[index] = False
    skips.check(int(kept.sum()))
    found.cells.clear()
    if kept.sum() == 1 and source.looks_like_report:
        raise TraceError(
            f"it is a summary of a run, with one {quoted(layout.prompt)} and no row for each "
            "request. If it is one request, name that column with --prompt-column"
        )

    order = np.flatnonzero(kept)[np.argsort(times.seconds[kept], kind="stable")]
    _check_span(times, found.lines, first=order[0], last=order[-1])
    arrivals = (times.seconds - times.seconds[order[0]]).round(6).tolist()
    lengths = (np.nan_to_num(column).astype(int).tolist() for column in (prompts, outputs))
    requests = list(map(TraceRequest, arrivals, *lengths, found.blocks))
    if found.details:
        requests = recording.with_details(requests, found.details)
    if found.senders:
        requests = [
            row._replace(tenant=tenant, priority=priority)
            for row, (tenant, priority) in zip(requests, found.senders, strict=True)
        ]
    block_tokens = hints.block_tokens or source.block_tokens or _block_tokens(layout, requests)
    trace = select(Trace(requests, block_tokens), order.tolist())
    if source.request_log:
        return _as_logged(trace, skips.notes() + source.request_log.notes())
    notes = skips.notes() + _assumptions(layout, times, kept)
    return Reading(trace, _summary(trace, layout, times), notes, timed=bool(layout.time))


def _recognise(table: Table, hints: Hints) -> _Source:
    head = list(islice(table.rows, COLUMNS_WITHIN_ROWS))
    rows = chain(head, table.rows)
    if not table.header and head and head[0].cells.get("format") == recording.FORMAT:
        cells = head[0].cells
        try:
            size = recording.block_tokens_of(cells.get("format_version"), cells.get("block_tokens"))
        except ValueError as error:
            raise TraceError(f"line {head[0].line}: {error}") from None
        return _Source(RECORDED, islice(rows, 1, None), size)
    if not table.header and is_request_log(head):
        log = RequestLog(ASSUMED_OUTPUT)
        return _Source(RECORDED, log.as_recorded(rows), Trace(()).block_tokens, log)

    values = {
        name: value
        for row in reversed(head)
        for name, value in row.cells.items()
        if value is not None and value != ""
    }
    # A name that the header has twice stays twice, so that it is refused as ambiguous.
    in_header = set(table.header)
    seen = dict.fromkeys(name for row in head for name in row.cells)
    names = [*table.header, *(name for name in seen if name not in in_header)]
    if not names:
        raise TraceError(
            f"line {head[0].line}: {head[0].fault or 'it names no column'}"
            if head
            else "it holds no requests"
        )
    layout = ColumnChooser(names, values, table.header_line or head[0].line).layout(hints)
    parents = layout.prompt.removesuffix(".value").rpartition(".")[0]
    is_buried = bool(parents) and not re.search("usage|token|metric", parents, re.IGNORECASE)
    is_report = not hints.prompt and (is_buried or any(map(is_statistic, names)))
    return _Source(layout, rows, looks_like_report=is_report)


def _numbers_in(
    found: Gathered, layout: Layout, separator: str, hints: Hints
) -> tuple[Times, Column, Column]:
    """Each row's time, prompt length and output length."""
    prompts = read_counts(found.cells[layout.prompt], found.lines, separator)
    outputs = np.full_like(prompts, ASSUMED_OUTPUT)
    if layout.output:
        outputs = read_counts(found.cells[layout.output], found.lines, separator)
    times = Times(np.zeros_like(prompts), "")
    if layout.time and found.lines:
        times = read_times(found.cells, found.lines, separator, layout, hints)
    return times, prompts, outputs


def _readable(
    found: Gathered, layout: Layout, skips: Skips, times: Column, prompts: Column, outputs: Column
) -> NDArray[np.bool_]:
    """Which rows have all three numbers. The others are added to `skips`."""
    kept = np.ones(len(found.lines), bool)
    columns = {"arrival time": times, "prompt length": prompts, "output length": outputs}
    for name, role in layout.roles.items():
        for index in np.flatnonzero(kept & np.isnan(columns[role])):
            cell = found.cells[name][index]
            skips.add_unreadable(found.lines[index], f"an unreadable {role}", cell)
            kept[index] = False
    return kept


def _check_span(times: Times, lines: Sequence[int], first: int, last: int) -> None:
    years = (times.seconds[last] - times.seconds[first]) / SECONDS_A_YEAR
    if years > MAX_SPAN_YEARS:
        raise TraceError(
            f"lines {lines[first]} and {lines[last]} are {years:,.0f} years apart, with times read "
            f"as {times.form.removeprefix('in ')}. Mend the one that is wrong, or give --time-unit"
        )


def _as_logged(trace: Trace, notes: list[str]) -> Reading:
    """The reading of our own request log."""
    rows = trace.requests
    if any(row.cached_tokens >= trace.block_tokens for row in rows):
        trace = with_inferred_prefixes(trace)
        notes.append("Shared prefixes are inferred from each request's cached tokens.")
    tenants = counted(len({row.tenant for row in rows}), "tenant")
    span = f"over {rows[-1].arrived_at:,.1f} s"
    summary = f"Read {counted(len(rows), 'request')} {span}: a request log with {tenants}."
    return Reading(trace, summary, notes)


def _block_tokens(layout: Layout, requests: Sequence[TraceRequest]) -> int:
    """The size at which the ids of most rows cover their prompts, or else the usual one."""
    is_mooncake = column_key(layout.blocks or "") == "hashids"
    usual = MOONCAKE_BLOCK_TOKENS if is_mooncake else Trace(()).block_tokens
    rows = list(islice((row for row in requests if row.blocks), COLUMNS_WITHIN_ROWS))

    def fitting(size: int) -> int:
        return sum(abs(row.prompt_tokens - size * len(row.blocks)) < size for row in rows)

    best = max((usual, *(2**power for power in range(15))), key=fitting)
    return best if fitting(best) >= 0.9 * len(rows) else usual


def _summary(trace: Trace, layout: Layout, times: Times) -> str:
    parts = [f"prompts from {quoted(layout.prompt)}"]
    if layout.output:
        parts.append(f"outputs from {quoted(layout.output)}")
    if layout.time:
        columns = " and ".join(quoted(part.column) for part in layout.time)
        parts.append(f"times from {columns} ({times.form})")
    if layout.blocks and any(row.blocks for row in trace.requests):
        parts.append(f"blocks of {trace.block_tokens:,} tokens from {quoted(layout.blocks)}")
    if layout.tenant:
        parts.append(f"tenants from {quoted(layout.tenant)}")
    if layout.priority:
        parts.append(f"classes from {quoted(layout.priority)}")
    span = f" over {trace.requests[-1].arrived_at:,.1f} s" if layout.time else ""
    return f"Read {counted(len(trace.requests), 'request')}{span}: {', '.join(parts)}."


def _assumptions(layout: Layout, read: Times, kept: NDArray[np.bool_]) -> list[str]:
    notes, times = [read.doubt] if read.doubt else [], read.seconds[kept]
    if not layout.output:
        notes.append(f"No column of output lengths: each is taken as {ASSUMED_OUTPUT}.")
    if late := int((np.diff(times) < 0).sum()):
        notes.append(f"Sorted by arrival time: {counted(late, 'row')} came out of order.")
    if 1 < len(np.unique(times)) < len(times) / 2 and not (np.diff(times) % 60).any():
        notes.append("Times are whole minutes, so each minute's requests arrive at once.")
    return notes
