"""Reads Azure, BurstGPT, Mooncake and Vidur traces, tables of lengths, and our own recordings."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from ewsjf_ray.workloads import recording
from ewsjf_ray.workloads.cells import Column, read_counts, read_times
from ewsjf_ray.workloads.layouts import (
    MOONCAKE_BLOCK_TOKENS,
    PROMPT_COLUMNS,
    Layout,
    is_header,
    layout_of,
)
from ewsjf_ray.workloads.tables import (
    HEADER_WITHIN_LINES,
    Row,
    Table,
    TraceError,
    open_text,
    quoted,
    read_table,
)
from ewsjf_ray.workloads.trace import Trace, TraceRequest
from ewsjf_ray.workloads.transforms import counted, select

ASSUMED_OUTPUT = 64
MAX_UNREADABLE_SHARE = 0.1
"""Past this, rows are being lost to a fault in the file's form, and what is left would mislead."""

_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum|average|mean", re.IGNORECASE)
_NO_HEADER = (
    f"none of the first {HEADER_WITHIN_LINES} lines names a column of prompt lengths, which is one "
    f"of: {', '.join(PROMPT_COLUMNS)}"
)


@dataclass(frozen=True, slots=True)
class Reading:
    trace: Trace
    notes: list[str]
    """What was skipped or assumed. The user should see these."""
    timed: bool = True
    """False for a table of lengths, whose requests all arrive at 0."""


def read_trace(path: Path | str, max_rows: int | None = None) -> Reading:
    """Raises TraceError with the path, the line and the cause."""
    try:
        with open_text(Path(path)) as text:
            table = read_table(text, is_header)
            if table is None:
                raise TraceError(_NO_HEADER)
            return _read(table, max_rows)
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


def _read(table: Table, max_rows: int | None) -> Reading:
    layout, rows, recorded_block_tokens = _recognise(table)
    skips = _Skips()
    details: list[recording.Details] | None = [] if recorded_block_tokens else None
    lines, cells, blocks = _gather(islice(rows, max_rows), layout, skips, details)
    columns = {
        key: read_times(texts, lines, table.separator, layout.time_unit_s)
        if key == layout.time
        else read_counts(texts, lines, table.separator)
        for key, texts in cells.items()
    }
    prompts = columns[layout.prompt]
    outputs = columns[layout.output] if layout.output else np.full_like(prompts, ASSUMED_OUTPUT)
    times = columns[layout.time] if layout.time else np.zeros_like(prompts)

    kept = np.ones(len(lines), bool)
    for key, role in layout.roles.items():
        for index in np.flatnonzero(kept & np.isnan(columns[key])):
            skips.add_unreadable(lines[index], f"an unreadable {role}", cells[key][index])
            kept[index] = False
    # Public traces log a failed request with a length of 0. In ours, it is an embedding.
    if not recorded_block_tokens:
        for index in np.flatnonzero(kept & ((prompts == 0) | (outputs == 0))):
            skips.add(lines[index], "a length of 0 (a failed request)")
            kept[index] = False
    skips.check(int(kept.sum()))

    order = np.flatnonzero(kept)[np.argsort(times[kept], kind="stable")]
    numbers = (np.nan_to_num(column).astype(int).tolist() for column in (prompts, outputs))
    requests = list(
        map(TraceRequest, (times - times[order[0]]).round(6).tolist(), *numbers, blocks)
    )
    if details:
        requests = recording.with_details(requests, details)
    block_tokens = recorded_block_tokens or (
        MOONCAKE_BLOCK_TOKENS if layout.blocks == "hashids" else Trace(()).block_tokens
    )
    notes = skips.notes() + _assumptions(layout, times[kept])
    return Reading(
        select(Trace(requests, block_tokens), order.tolist()), notes, timed=layout.time is not None
    )


def _recognise(table: Table) -> tuple[Layout, Iterable[Row], int | None]:
    """The layout, the rows of requests, and the block size if this is one of our recordings."""
    if table.header:
        return layout_of(table.header, table.header_line), table.rows, None
    head = list(islice(table.rows, HEADER_WITHIN_LINES))
    if head[0].cells.get("format") == recording.FORMAT:
        line, cells, _ = head[0]
        try:
            size = recording.block_tokens_of(cells.get("formatversion"), cells.get("blocktokens"))
        except ValueError as error:
            raise TraceError(f"line {line}: {error}") from None
        layout = Layout("prompttokens", "outputtokens", "arrivedat", "blocks")
        return layout, chain(head[1:], table.rows), size
    keys = list(dict.fromkeys(key for row in head for key in row.cells))
    if not is_header(keys):
        raise TraceError(f"line {head[0].line}: {head[0].fault or _NO_HEADER}")
    return layout_of(keys, head[0].line), chain(head, table.rows), None


def _gather(
    rows: Iterable[Row], layout: Layout, skips: _Skips, details: list[recording.Details] | None
) -> tuple[list[int], dict[str, list[str]], list[tuple[int, ...]]]:
    """Line numbers, the text of each column that we use, and block ids. Fills `details`."""
    lines, blocks = [], []
    roles = layout.roles
    columns: dict[str, list[str]] = {key: [] for key in roles}
    for line, cells, fault in rows:
        texts = ["" if cells.get(key) is None else str(cells[key]) for key in columns]
        ids = _block_ids(cells.get(layout.blocks or ""))
        if fault:
            skips.add_unreadable(line, fault)
        elif _TOTAL.fullmatch(str(next(iter(cells.values()), ""))):
            skips.add(line, "totals")
        elif not all(texts):
            skips.add(line, f"no {list(roles.values())[texts.index('')]}")
        elif ids is None:
            skips.add_unreadable(line, "unreadable block ids", cells[str(layout.blocks)])
        elif details is not None and (more := recording.details_of(cells)) is None:
            skips.add_unreadable(line, "an unreadable id, after, pause_s or count")
        else:
            if details is not None and more:
                details.append(more)
            lines.append(line)
            blocks.append(ids)
            for column, text in zip(columns.values(), texts, strict=True):
                column.append(text)
    return lines, columns, blocks


def _block_ids(cell: Any) -> tuple[int, ...] | None:
    if not cell:
        return ()
    if isinstance(cell, list) and all(type(block) is int for block in cell):
        return tuple(cell)
    parts = [part.removesuffix(".0") for part in re.findall(r"""[^\s,;\[\]()'"]+""", str(cell))]
    return tuple(map(int, parts)) if all(re.fullmatch(r"-?\d{1,40}", p) for p in parts) else None


def _assumptions(layout: Layout, times: Column) -> list[str]:
    notes = []
    if not layout.output:
        notes.append(f"No column of output lengths: each is taken as {ASSUMED_OUTPUT}.")
    if late := int((np.diff(times) < 0).sum()):
        notes.append(f"Sorted by arrival time: {counted(late, 'row')} came out of order.")
    if 1 < len(np.unique(times)) < len(times) / 2 and not (np.diff(times) % 60).any():
        notes.append("Times are whole minutes, so each minute's requests arrive at once.")
    return notes
