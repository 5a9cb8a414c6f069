"""The optional log of requests: one JSON line for each, in two files of a bounded size."""

import os
from collections.abc import Sequence
from pathlib import Path

import msgspec

from ewsjf_ray.config.access import RequestLogSettings
from ewsjf_ray.queue_manager.stats.record import Record

LINES_PER_WRITE = 500
"""Encoding holds the GIL, so it is done in pieces of under a millisecond."""

_encode_lines = msgspec.json.Encoder().encode_lines


def append_to_log(settings: RequestLogSettings, state_dir: str, records: Sequence[Record]) -> None:
    """Blocks. When the file has half of `max_bytes`, it takes the place of `PATH.1`.

    The file is opened for each write, so that it may be moved or deleted at any time.
    """
    if settings.path is None:
        return
    path, most_bytes = _located(settings.path, state_dir), settings.max_bytes // 2
    path.parent.mkdir(parents=True, exist_ok=True)
    for start in range(0, len(records), LINES_PER_WRITE):
        lines = _encode_lines(records[start : start + LINES_PER_WRITE])
        while lines := _append_what_fits(path, lines, most_bytes):
            path.replace(f"{path}.1")


def _located(path: str, state_dir: str) -> Path:
    file = Path(path).expanduser()
    if not file.is_absolute() and "://" in state_dir:
        raise OSError(
            "access.request_log.path must be absolute, as state_dir is not a local folder"
        )
    return Path(state_dir) / file


def _append_what_fits(path: Path, lines: bytes, most_bytes: int) -> bytes:
    """Returns the lines that are left."""
    with path.open("a+b") as file:
        size = os.fstat(file.fileno()).st_size
        if size and os.pread(file.fileno(), 1, size - 1) != b"\n":
            # A kill or a full disk has cut the last line, which must not spoil the next.
            size += file.write(b"\n")
        fits = lines.rfind(b"\n", 0, max(most_bytes - size, 0)) + 1
        if not size:
            fits = fits or lines.index(b"\n") + 1
        file.write(lines[:fits])
    return lines[fits:]
