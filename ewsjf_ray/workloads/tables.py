"""Rows from a file however it was saved: any usual encoding and separator, JSON or Parquet."""

import codecs
import csv
import gzip
import io
import json
import re
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import orjson

from ewsjf_ray.workloads.records import flatten, requests_in

HEADER_WITHIN_LINES = 100
SEPARATORS = ",;\t| "
MAX_COLUMNS = 10_000
MOST_LISTED = 40
CHUNK_CHARS = 1024 * 1024
_GZIP = b"\x1f\x8b"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"PAR1": "Parquet inside gzip",
    b"BZh9": "a bzip2 archive",
    b"\xfd7zXZ": "an xz archive",
    b"\x28\xb5\x2f\xfd": "a zstd archive",
    b"version https://git-lfs": "a Git LFS pointer to the trace",
}


def _as_latin_1(fault: UnicodeError) -> tuple[str, int]:
    """Decodes bytes that are not UTF-8. Of those, we need only the no-break space in numbers."""
    assert isinstance(fault, UnicodeDecodeError)
    return fault.object[fault.start : fault.end].decode("latin-1"), fault.end


codecs.register_error("ewsjf-latin-1", _as_latin_1)


class TraceError(ValueError):
    """A file that cannot be read as a trace, or could be read in two ways."""


class Row(NamedTuple):
    line: int
    cells: dict[str, Any]
    """By the columns' own names. A nested field's is dotted."""
    fault: str | None = None
    """Why it cannot be read."""
    left_out: str | None = None
    """Why it is no request, though it can be read."""


class Table(NamedTuple):
    rows: Iterator[Row]
    header: Sequence[str] = ()
    """Empty for JSON, where each row names its own columns."""
    header_line: int = 0
    separator: str = ","


def quoted(value: object, limit: int = 60) -> str:
    text = str(value)
    return repr(text if len(text) <= limit else text[:limit] + "...")


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - MOST_LISTED} more" if len(names) > MOST_LISTED else ""
    return ", ".join(quoted(name, 40) for name in names[:MOST_LISTED]) + more


IsPrompt = Callable[[str], bool]
"""Whether a column of this name holds prompt lengths."""


@contextmanager
def open_table(path: Path, is_prompt: IsPrompt) -> Iterator[Table]:
    with path.open("rb") as file:
        if file.peek(4)[:4] == b"PAR1":
            yield Table(_parquet_rows(file))
        else:
            with _as_text(file) as text:
                yield _table_in(text, is_prompt)


@contextmanager
def _as_text(file: io.BufferedReader) -> Iterator[TextIO]:
    try:
        stream: Any = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == _GZIP else file
        with io.TextIOWrapper(stream, _encoding(stream.peek(32)), errors="ewsjf-latin-1") as text:
            yield text
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise TraceError(f"the gzip data is damaged or cut short ({error})") from None


def _table_in(text: TextIO, is_prompt: IsPrompt) -> Table:
    """Finds the header, or the first JSON. The lines above it are titles."""
    start = text.read(CHUNK_CHARS)
    if not (opening := start.lstrip()):
        raise TraceError("the file is empty")
    is_spread_out = (
        opening[0] == "{"
        and opening.partition("\n")[0].rstrip()[-1] in "{[,:"
        and not _is_json(opening.partition("\n")[0])
    )
    if re.match(r"\[\s*\{", opening) or is_spread_out:
        return Table(_json_documents(opening.removeprefix("["), text, is_prompt))
    lines = chain(io.StringIO(start + text.readline()), text)
    head = list(islice(lines, HEADER_WITHIN_LINES))
    headers = []
    for index, line in enumerate(head):
        if re.match(r'\s*\{\s*"', line):
            return Table(_json_lines(chain(head[index:], lines), index + 1, is_prompt))
        for separator in SEPARATORS:
            header = [cell.strip() for cell in _split(line, separator)]
            if len(header) > MAX_COLUMNS:
                if separator != " " and (index == 0 or any(map(is_prompt, header))):
                    limit = f"and a log may have {MAX_COLUMNS:,}"
                    raise TraceError(f"line {index + 1} has {len(header):,} columns, {limit}")
                continue
            # Spaces also separate the words of a title.
            if separator != " " or _numbers_follow(head[index + 1 :], len(header)):
                headers.append((index, separator, header))
        if any(any(map(is_prompt, header)) for at, _, header in headers if at == index):
            break
    if not headers:
        raise TraceError(f"no line has {MAX_COLUMNS:,} columns or fewer, as a header must")
    index, separator, header = max(headers, key=lambda each: _likeness(each[2], is_prompt))
    rows = _csv_rows(chain(head[index + 1 :], lines), header, separator, index + 1)
    return Table(rows, header, index + 1, separator if len(header) > 1 else "")


def _likeness(header: Sequence[str], is_prompt: IsPrompt) -> tuple[bool, bool, int]:
    """How like a header a line is. One with no prompt length may have it in a cell's JSON."""
    are_words = all(re.match(r"[^\W\d]|$", cell) for cell in header)
    return any(map(is_prompt, header)), are_words, sum(map(bool, header))


def _is_json(line: str) -> bool:
    try:
        return orjson.loads(line.rstrip(", \t")) is not None
    except orjson.JSONDecodeError:
        return False


def _encoding(start: bytes) -> str:
    for magic, kind in _NOT_TEXT.items():
        if start.startswith(magic):
            raise TraceError(f"this is {kind}; give the table as CSV, JSON or Parquet")
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    if b"\0" in start[:2]:
        return "utf-16-le" if start[0] else "utf-16-be"
    return "utf-8-sig"


def _split(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line.strip("\r\n")], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []


def _numbers_follow(lines: Sequence[str], columns: int) -> bool:
    cells = next((line.split() for line in lines if line.strip()), [])
    return len(cells) == columns and cells[0][0].isdigit()


def _csv_rows(
    lines: Iterator[str], header: Sequence[str], separator: str, header_line: int
) -> Iterator[Row]:
    # A cell may hold a whole prompt, or the block ids of a very long one.
    csv.field_size_limit(max(csv.field_size_limit(), 2**26))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    while True:
        line = header_line + reader.line_num + 1
        try:
            cells = [cell.strip() for cell in next(reader)]
        except StopIteration:
            return
        except csv.Error as error:
            raise TraceError(f"line {line}: a quote is stray or never closed ({error})") from None
        if any(cells[len(header) :]):
            yield Row(line, {}, "more cells than the header")
        elif any(cells):
            yield Row(line, flatten(dict(zip(header, cells, strict=False))))


def _json_lines(lines: Iterator[str], first_line: int, is_prompt: IsPrompt) -> Iterator[Row]:
    for line, text in enumerate(lines, first_line):
        if text := text.strip("\ufeff\x1a, \t\r\n"):
            try:
                record = _json_in(text)
            except (ValueError, RecursionError):
                yield Row(line, {}, "broken JSON")
            else:
                yield from _json_rows(line, record, is_prompt)


def _json_in(text: str) -> object:
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError:
        # Python writes NaN for a missing figure, which only its own parser reads.
        return json.loads(text)


def _json_documents(buffer: str, text: TextIO, is_prompt: IsPrompt) -> Iterator[Row]:
    """The entries of an array, or one document after another, without holding them all at once.
    An entry's place stands for its line."""
    decode, between = json.JSONDecoder().raw_decode, re.compile(r"[\s,\[\]\ufeff\x1a]*")
    at = place = 0
    while True:
        at = between.match(buffer, at).end()  # type: ignore[union-attr]
        try:
            record, at = decode(buffer, at)
        except (ValueError, RecursionError) as error:
            if more := text.read(max(CHUNK_CHARS, len(buffer) - at)):
                buffer, at = buffer[at:] + more, 0
                continue
            if at < len(buffer):
                cause = getattr(error, "msg", "nested too deep")
                raise TraceError(f"entry {place + 1}: broken JSON ({cause})") from None
            return
        place += 1
        yield from _json_rows(place, record, is_prompt)


def _json_rows(line: int, record: object, is_prompt: IsPrompt) -> list[Row]:
    if not isinstance(record, dict):
        return [Row(line, {}, "JSON that is not an object")]
    return [Row(line, cells) for cells in requests_in(record, is_prompt)]


def _parquet_rows(file: io.BufferedReader) -> Iterator[Row]:
    from pyarrow import ArrowException, parquet

    try:
        batches = parquet.ParquetFile(file).iter_batches(batch_size=4096)
        for place, record in enumerate(chain.from_iterable(b.to_pylist() for b in batches), 1):
            yield Row(place, flatten(record))
    except (ArrowException, OSError) as error:
        raise TraceError(f"the Parquet data is damaged or cut short ({error})") from None
