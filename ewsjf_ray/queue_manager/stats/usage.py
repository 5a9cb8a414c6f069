"""Usage by minute, tenant and model, and the files under `state_dir` that keep it.

    usage/2026-03-01/14-3f9a1c2e-0.json

A file is a segment: what one manager counted in one hour, up to a number of rows. Only that manager
writes it, whole and atomically, so two managers can overlap in an upgrade, and a write can be
repeated without counting anything twice. Only segments that are not yet stored are in memory.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import count
from typing import Literal, NamedTuple
from uuid import uuid4

import msgspec

from ewsjf_ray.queue_manager.stats.record import Record
from ewsjf_ray.state_dir import Folder

FOLDER = "usage"
MINUTE_S, HOUR_S, DAY_S = 60, 3600, 86_400
ROWS_PER_SEGMENT = 2000
MOST_UNSTORED_SEGMENTS = 100
"""While `state_dir` cannot be written. Past this the oldest are lost, so that memory is bounded."""


class UsageRow(msgspec.Struct, gc=False):
    minute: int
    """Its start, in Unix seconds. A request counts in the minute in which it ended."""
    tenant: str
    model: str
    requests: int = 0
    prompt_tokens: int = 0
    cached_prompt_tokens: int = 0
    output_tokens: int = 0
    estimated_requests: int = 0


class UsageFile(msgspec.Struct):
    format_version: Literal[1]
    rows: list[UsageRow]


class SegmentName(NamedTuple):
    day: str
    file: str

    def __str__(self) -> str:
        return f"{FOLDER}/{self.day}/{self.file}"


@dataclass(eq=False)
class _Segment:
    name: SegmentName
    hour: int
    rows: dict[tuple[int, str, str], UsageRow] = field(default_factory=dict)
    requests: int = 0
    stored_requests: int = 0

    def encode(self) -> bytes:
        return msgspec.json.encode(UsageFile(format_version=1, rows=list(self.rows.values())))


class Unstored(NamedTuple):
    """A copy of a segment that has changed, for another thread to write or read."""

    name: SegmentName
    content: bytes
    requests: int


class UsageCounter:
    """Counts on the manager's loop, and does no I/O."""

    def __init__(self) -> None:
        self.lost_requests = 0
        self._writer = uuid4().hex[:8]
        self._numbers = count()
        self._segments: list[_Segment] = []
        """The last one is being added to."""

    def add(self, record: Record) -> None:
        if record.output_tokens is None or record.tenant is None:
            return
        minute = int(record.time + record.duration_s) // MINUTE_S * MINUTE_S
        segment = self._segment_for(minute)
        key = (minute, record.tenant, record.model or "")
        if (row := segment.rows.get(key)) is None:
            row = segment.rows[key] = UsageRow(*key)
        row.requests += 1
        row.prompt_tokens += record.prompt_tokens or 0
        row.cached_prompt_tokens += record.cached_prompt_tokens or 0
        row.output_tokens += record.output_tokens
        row.estimated_requests += record.estimated
        segment.requests += 1

    def unstored(self) -> Iterator[Unstored]:
        """Each is encoded only when it is asked for."""
        for segment in list(self._segments):
            if segment.requests > segment.stored_requests:
                yield Unstored(segment.name, segment.encode(), segment.requests)

    def stored(self, written: Unstored) -> None:
        for segment in self._segments:
            if segment.name == written.name:
                segment.stored_requests = written.requests
        self._segments[:-1] = [s for s in self._segments[:-1] if s.requests > s.stored_requests]

    def _segment_for(self, minute: int) -> _Segment:
        hour = minute // HOUR_S
        last = self._segments[-1] if self._segments else None
        if last and last.hour == hour and len(last.rows) < ROWS_PER_SEGMENT:
            return last
        start = datetime.fromtimestamp(minute, UTC)
        file = f"{start:%H}-{self._writer}-{next(self._numbers)}.json"
        self._segments.append(_Segment(SegmentName(f"{start:%Y-%m-%d}", file), hour))
        if len(self._segments) > MOST_UNSTORED_SEGMENTS:
            lost = self._segments.pop(0)
            self.lost_requests += lost.requests - lost.stored_requests
        return self._segments[-1]


def write_segment(state_dir: str, segment: Unstored) -> None:
    Folder(state_dir, FOLDER, segment.name.day).write(segment.name.file, segment.content)


def read_rows(
    state_dir: str,
    unstored: Mapping[SegmentName, bytes],
    since: float,
    until: float,
    unreadable: list[str],
) -> Iterator[UsageRow]:
    """The rows of the minutes from `since` and before `until`. It blocks.

    `unstored` takes the place of the files of the same names. A file that is damaged, or of a later
    format, is named in `unreadable`.
    """
    decode = msgspec.json.Decoder(UsageFile).decode
    for name in sorted({*_stored_names(state_dir, since, until), *unstored}):
        try:
            content = unstored.get(name) or Folder(state_dir, FOLDER, name.day).read(name.file)
            rows = decode(content).rows
        except (OSError, ValueError):
            unreadable.append(str(name))
        else:
            yield from (row for row in rows if since <= row.minute < until)


def _stored_names(state_dir: str, since: float, until: float) -> Iterator[SegmentName]:
    try:
        days = Folder(state_dir, FOLDER).names()
    except NotADirectoryError:
        return
    for day in days:
        try:
            start = datetime.strptime(day, "%Y-%m-%d").replace(tzinfo=UTC).timestamp()
        except ValueError:
            continue
        if since < start + DAY_S and start < until:
            for file in Folder(state_dir, FOLDER, day).names():
                if file.endswith(".json") and not file.startswith("."):
                    yield SegmentName(day, file)
