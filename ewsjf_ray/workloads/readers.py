"""Reads a log of requests, in whatever layout, or one of our own recordings."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ewsjf_ray.workloads import recording
from ewsjf_ray.workloads.cells import read_counts
from ewsjf_ray.workloads.hints import Hints
from ewsjf_ray.workloads.layouts import Layout, TimePart, layout_of, prompt_test
from ewsjf_ray.workloads.tables import Row, Table, TraceError, column_key, open_table, quoted
from ewsjf_ray.workloads.times import Times, read_times
from ewsjf_ray.workloads.trace import Trace, TraceRequest
from ewsjf_ray.workloads.transforms import counted, select

ASSUMED_OUTPUT = 64
MAX_UNREADABLE_SHARE = 0.1
"""Past this, rows are being lost to a fault in the file's form, and what is left would mislead."""
COLUMNS_WITHIN_ROWS = 1000
MOONCAKE_BLOCK_TOKENS = 512
NO_HINTS = Hints()

_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum|average|mean", re.IGNORECASE)
_RECORDED = Layout("prompt_tokens", "output_tokens", (TimePart("arrived_at", 1.0),), "blocks")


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
    """Raises TraceError with the path, the line and the cause."""
    try:
        with open_table(Path(path), prompt_test(hints)) as table:
            return _read(table, max_rows, hints)
    except TraceError as error:
        raise TraceError(f"{path}: {error}") from None


class _Skips:
    def __init__(self) -> None:
        self._lines: dict[str, list[int]] = defaultdict(list)
        self.unreadable: list[tuple[int, str]] = []

    def add(self, line: int, cause: str) -> None:
        self._lines[cause].append(line)

    def add_unreadable(self, line: int, cause: str, cell: str | None = None) -> None:
        self.add(line, cause)
        self.unreadable.append((line, cause if cell is None else f"{cause} ({quoted(cell)})"))

    def check(self, kept: int) -> None:
        lost = len(self.unreadable)
        if lost > max(MAX_UNREADABLE_SHARE * (lost + kept), 1) or (lost and not kept):
            line, cause = min(self.unreadable)
            raise TraceError(f"line {line} has {cause}; {counted(lost, 'row')} cannot be read")
        if not kept:
            raise TraceError(" ".join(["it holds no requests.", *self.notes()]))

    def notes(self) -> list[str]:
        return [
            f"Skipped {counted(len(lines), 'row')} with {cause}, first at line {lines[0]}."
            for cause, lines in self._lines.items()
        ]


@dataclass(slots=True)
class _Gathered:
    """Row for row: the line, the text of each column that we use, and what a recording adds."""

    cells: dict[str, list[str]]
    lines: list[int] = field(default_factory=list)
    blocks: list[tuple[int, ...]] = field(default_factory=list)
    details: list[recording.Details] = field(default_factory=list)


def _read(table: Table, max_rows: int | None, hints: Hints) -> Reading:
    layout, rows, recorded_block_tokens = _recognise(table, hints)
    skips = _Skips()
    found = _gather(islice(rows, max_rows), layout, skips)
    lines, cells, separator = found.lines, found.cells, table.separator
    prompts = read_counts(cells[layout.prompt], lines, separator)
    outputs = np.full_like(prompts, ASSUMED_OUTPUT)
    if layout.output:
        outputs = read_counts(cells[layout.output], lines, separator)
    times = Times(np.zeros_like(prompts), "")
    if layout.time and lines:
        times = read_times(cells, lines, separator, layout, hints)

    kept = np.ones(len(lines), bool)
    columns = {"arrival time": times.seconds, "prompt length": prompts, "output length": outputs}
    for name, role in layout.roles.items():
        for index in np.flatnonzero(kept & np.isnan(columns[role])):
            skips.add_unreadable(lines[index], f"an unreadable {role}", cells[name][index])
            kept[index] = False
    # Public traces log a failed request with a length of 0. In ours, it is an embedding.
    if not recorded_block_tokens:
        for index in np.flatnonzero(kept & ((prompts == 0) | (outputs == 0))):
            skips.add(lines[index], "a length of 0 (a failed request)")
            kept[index] = False
    skips.check(int(kept.sum()))
    cells.clear()

    order = np.flatnonzero(kept)[np.argsort(times.seconds[kept], kind="stable")]
    arrivals = (times.seconds - times.seconds[order[0]]).round(6).tolist()
    lengths = (np.nan_to_num(column).astype(int).tolist() for column in (prompts, outputs))
    requests = list(map(TraceRequest, arrivals, *lengths, found.blocks))
    if found.details:
        requests = recording.with_details(requests, found.details)
    block_tokens = hints.block_tokens or recorded_block_tokens or _block_tokens(layout, requests)
    trace = select(Trace(requests, block_tokens), order.tolist())
    notes = skips.notes() + _assumptions(layout, times, kept)
    return Reading(trace, _summary(trace, layout, times), notes, timed=bool(layout.time))


def _recognise(table: Table, hints: Hints) -> tuple[Layout, Iterable[Row], int | None]:
    """The layout, the rows of requests, and the block size if this is one of our recordings."""
    head = list(islice(table.rows, COLUMNS_WITHIN_ROWS))
    if not table.header and head and head[0].cells.get("format") == recording.FORMAT:
        line, cells, _ = head[0]
        try:
            size = recording.block_tokens_of(cells.get("format_version"), cells.get("block_tokens"))
        except ValueError as error:
            raise TraceError(f"line {line}: {error}") from None
        return _RECORDED, chain(head[1:], table.rows), size
    values = {
        name: value
        for row in reversed(head)
        for name, value in row.cells.items()
        if value is not None and value != ""
    }
    seen = dict.fromkeys(name for row in head for name in row.cells)
    names = [*table.header, *(name for name in seen if name not in table.header)]
    if not names:
        raise TraceError(
            f"line {head[0].line}: {head[0].fault or 'it names no column'}"
            if head
            else "it holds no requests"
        )
    line = table.header_line or head[0].line
    return layout_of(values, names, hints, line), chain(head, table.rows), None


def _gather(rows: Iterable[Row], layout: Layout, skips: _Skips) -> _Gathered:
    roles = layout.roles
    found = _Gathered({name: [] for name in roles})
    for line, cells, fault in rows:
        texts = ["" if (value := cells.get(name)) is None else str(value) for name in roles]
        ids = _block_ids(cells.get(layout.blocks)) if layout.blocks else ()
        details = recording.details_of(cells) if layout is _RECORDED else None
        if fault:
            skips.add_unreadable(line, fault)
        elif _TOTAL.fullmatch(str(next(iter(cells.values()), ""))):
            skips.add(line, "totals")
        elif not all(texts):
            skips.add(line, f"no {list(roles.values())[texts.index('')]}")
        elif ids is None:
            skips.add_unreadable(line, "unreadable block ids", cells[str(layout.blocks)])
        elif layout is _RECORDED and details is None:
            skips.add_unreadable(line, "an unreadable id, after, pause_s or count")
        else:
            found.lines.append(line)
            found.blocks.append(ids)
            if details:
                found.details.append(details)
            for column, text in zip(found.cells.values(), texts, strict=True):
                column.append(text)
    return found


def _block_ids(cell: Any) -> tuple[int, ...] | None:
    if not cell:
        return ()
    if isinstance(cell, list) and all(type(block) is int for block in cell):
        return tuple(cell)
    parts = [part.removesuffix(".0") for part in re.findall(r"""[^\s,;\[\]()'"]+""", str(cell))]
    return tuple(map(int, parts)) if all(re.fullmatch(r"-?\d{1,40}", p) for p in parts) else None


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
