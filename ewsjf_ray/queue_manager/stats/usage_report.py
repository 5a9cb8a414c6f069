"""Usage added up for a period, as JSON or CSV."""

import csv
import io
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from math import inf, isinf
from typing import Any, Literal, NamedTuple

import msgspec

from ewsjf_ray.queue_manager.stats.usage import SegmentName, UsageRow, read_rows

Period = Literal["hour", "day", "month"]

COUNTS = (
    "requests",
    "prompt_tokens",
    "cached_prompt_tokens",
    "output_tokens",
    "estimated_requests",
)
_PERIOD_FORMATS = {"hour": "%Y-%m-%dT%H:00Z", "day": "%Y-%m-%d", "month": "%Y-%m"}
_FORMULA_STARTS = ("=", "+", "-", "@")


class UsageQuery(NamedTuple):
    since: float = -inf
    until: float = inf
    """Both are whole minutes, in Unix seconds."""
    tenant: str | None = None
    model: str | None = None
    period: Period | None = None
    as_csv: bool = False


class UsageReport(NamedTuple):
    body: bytes
    unreadable_files: int


def usage_report(
    state_dir: str, unstored: Mapping[SegmentName, bytes], query: UsageQuery
) -> UsageReport:
    """Reads files, so it blocks."""
    unreadable: list[str] = []
    lines = _added_up(read_rows(state_dir, unstored, query.since, query.until, unreadable), query)
    if query.as_csv:
        columns = [*(["period"] if query.period else []), "tenant", "model", *COUNTS]
        return UsageReport(_as_csv(columns, lines), len(unreadable))
    answer = {
        "since": None if isinf(query.since) else int(query.since),
        "until": None if isinf(query.until) else int(query.until),
        "usage": lines,
        "unreadable": unreadable,
    }
    return UsageReport(msgspec.json.encode(answer), len(unreadable))


def _added_up(rows: Iterable[UsageRow], query: UsageQuery) -> list[dict[str, Any]]:
    lines: dict[tuple[str, str, str], dict[str, Any]] = {}
    minute, period = None, ""
    for row in rows:
        if query.tenant not in (None, row.tenant) or query.model not in (None, row.model):
            continue
        if query.period and row.minute != minute:
            minute = row.minute
            period = datetime.fromtimestamp(minute, UTC).strftime(_PERIOD_FORMATS[query.period])
        if (line := lines.get(key := (period, row.tenant, row.model))) is None:
            line = lines[key] = {"period": period} if query.period else {}
            line.update(dict.fromkeys(("tenant", "model", *COUNTS), 0))
            line.update(tenant=row.tenant, model=row.model)
        for name in COUNTS:
            line[name] += getattr(row, name)
    return [lines[key] for key in sorted(lines)]


def _as_csv(columns: list[str], lines: Iterable[Mapping[str, Any]]) -> bytes:
    text = io.StringIO()
    # Quoted, so that a spreadsheet that splits at semicolons or tabs keeps a name in one cell.
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    csv.writer(text).writerow(columns)
    for line in lines:
        writer.writerow(_as_text(line[column]) for column in columns)
    return text.getvalue().encode()


def _as_text(cell: object) -> object:
    """A gateway's callers choose their names, and a spreadsheet would run one as a formula."""
    if isinstance(cell, str) and (cell.lstrip().startswith(_FORMULA_STARTS) or cell[:1].isspace()):
        return f"'{cell}"
    return cell
