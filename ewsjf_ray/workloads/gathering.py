"""Takes the cells that we use from each row of a log, and counts the rows that it skips."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from ewsjf_ray.scheduling.request import DEFAULT_TENANT, Priority
from ewsjf_ray.workloads import recording
from ewsjf_ray.workloads.layouts import Layout, TimePart, class_named
from ewsjf_ray.workloads.tables import Row, TraceError, quoted
from ewsjf_ray.workloads.transforms import counted

MAX_UNREADABLE_SHARE = 0.1
"""Past this, rows are being lost to a fault in the file's form, and what is left would mislead."""
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum|average|mean", re.IGNORECASE)
RECORDED = Layout("prompt_tokens", "output_tokens", (TimePart("arrived_at", 1.0),), "blocks")


class Skips:
    """The rows that were left out, by cause."""

    def __init__(self) -> None:
        self._lines: dict[str, list[int]] = defaultdict(list)
        self.unreadable: list[tuple[int, str]] = []

    def add(self, line: int, cause: str) -> None:
        self._lines[cause].append(line)

    def add_unreadable(self, line: int, cause: str, cell: str | None = None) -> None:
        self.add(line, cause)
        self.unreadable.append((line, cause if cell is None else f"{cause} ({quoted(cell)})"))

    def check(self, kept: int) -> None:
        """Refuses the file if too many rows could not be read, or none is left."""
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
class Gathered:
    """Row for row: the line, the text of each column that we use, and what a recording adds."""

    cells: dict[str, list[str]]
    lines: list[int] = field(default_factory=list)
    blocks: list[tuple[int, ...]] = field(default_factory=list)
    details: list[recording.Details] = field(default_factory=list)
    senders: list[tuple[str, Priority]] = field(default_factory=list)
    """The tenant and the class, where another tool's log has either."""


def gather(rows: Iterable[Row], layout: Layout, skips: Skips) -> Gathered:
    roles = layout.roles
    found = Gathered({name: [] for name in roles})
    for line, cells, fault, left_out in rows:
        texts = ["" if (value := cells.get(name)) is None else str(value) for name in roles]
        ids = _block_ids(cells.get(layout.blocks)) if layout.blocks else ()
        details = recording.details_of(cells) if layout is RECORDED else None
        priority = (
            class_named(cells.get(layout.priority) or "normal")
            if layout.priority
            else Priority.NORMAL
        )
        if fault:
            skips.add_unreadable(line, fault)
        elif left_out:
            skips.add(line, left_out)
        elif _TOTAL.fullmatch(str(next(iter(cells.values()), ""))):
            skips.add(line, "totals")
        elif not all(texts):
            skips.add(line, f"no {list(roles.values())[texts.index('')]}")
        elif ids is None:
            skips.add_unreadable(line, "unreadable block ids", cells[str(layout.blocks)])
        elif priority is None:
            skips.add_unreadable(line, "an unknown class", cells[str(layout.priority)])
        elif layout is RECORDED and details is None:
            skips.add_unreadable(line, "an unreadable id, after, pause_s, count, tenant or class")
        else:
            found.lines.append(line)
            found.blocks.append(ids)
            if details:
                found.details.append(details)
            if layout.tenant or layout.priority:
                tenant = cells.get(layout.tenant) if layout.tenant else None
                found.senders.append(
                    (DEFAULT_TENANT if tenant in (None, "") else str(tenant), priority)
                )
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
