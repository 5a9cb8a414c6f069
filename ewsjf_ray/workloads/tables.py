"""Rows from a file however it was saved: gzip, any usual encoding and separator, or JSON."""

import codecs
import csv
import gzip
import io
import re
import unicodedata
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import orjson

HEADER_WITHIN_LINES = 100
SEPARATORS = ",;\t| "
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
    b"PAR1": "a Parquet file",
    b"BZh9": "a bzip2 archive",
    b"\xfd7zXZ": "an xz archive",
    b"\x28\xb5\x2f\xfd": "a zstd archive",
    b"version https://git-lfs": "a Git LFS pointer to the trace",
}


def _as_latin_1(fault: UnicodeError) -> tuple[str, int]:
    """What we read is ASCII in every code page, save the no-break space between thousands."""
    assert isinstance(fault, UnicodeDecodeError)
    return fault.object[fault.start : fault.end].decode("latin-1"), fault.end


codecs.register_error("ewsjf-latin-1", _as_latin_1)


class TraceError(ValueError):
    """A file that cannot be read as a trace, or could be read in two ways."""


class Row(NamedTuple):
    line: int
    cells: dict[str, Any]
    """By `column_key`."""
    fault: str | None = None


class Table(NamedTuple):
    rows: Iterator[Row]
    header: Sequence[str] = ()
    """Empty for JSON, where each row names its own columns."""
    header_line: int = 0
    separator: str = ","


def column_key(name: str) -> str:
    """`Request tokens`, `request_tokens` and `RequestTokens` are one column."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name)).casefold()


def quoted(value: object, limit: int = 60) -> str:
    text = str(value)
    return repr(text if len(text) <= limit else text[:limit] + "...")


@contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    try:
        with path.open("rb") as file:
            stream: Any = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == _GZIP else file
            encoding = _encoding(stream.peek(32))
            with io.TextIOWrapper(stream, encoding, errors="ewsjf-latin-1") as text:
                yield text
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise TraceError(f"the gzip data is damaged or cut short ({error})") from None


def read_table(text: TextIO, is_header: Callable[[Sequence[str]], bool]) -> Table | None:
    """None if no early line is JSON or a header. Lines above the header are titles."""
    head = list(islice(text, HEADER_WITHIN_LINES))
    opening = "".join(head).lstrip()
    if not opening:
        raise TraceError("the file is empty")
    if re.match(r"\[\s*\{", opening):
        return Table(_json_array("".join(chain(head, text))))
    for index, line in enumerate(head):
        if re.match(r'\s*\{\s*"', line):
            return Table(_json_lines(chain(head[index:], text), index + 1))
        for separator in SEPARATORS:
            header = [column_key(cell) for cell in _split(line, separator)]
            # Spaces also separate the words of a title.
            spaced_title = separator == " " and not _numbers_follow(head[index + 1 :], len(header))
            if is_header(header) and not spaced_title:
                rows = _csv_rows(chain(head[index + 1 :], text), header, separator, index + 1)
                return Table(rows, header, index + 1, separator if len(header) > 1 else "")
    return None


def _encoding(start: bytes) -> str:
    for magic, kind in _NOT_TEXT.items():
        if start.startswith(magic):
            raise TraceError(f"this is {kind}; give the table as CSV or JSON Lines, plain or gzip")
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
            yield Row(line, dict(zip(header, cells, strict=False)))


def _json_lines(lines: Iterator[str], first_line: int) -> Iterator[Row]:
    keys: dict[str, str] = {}
    for line, text in enumerate(lines, first_line):
        if text := text.strip("\ufeff\x1a, \t\r\n"):
            try:
                yield _json_row(line, orjson.loads(text), keys)
            except orjson.JSONDecodeError:
                yield Row(line, {}, "broken JSON")


def _json_array(text: str) -> Iterator[Row]:
    """An entry's place in the array stands for its line."""
    try:
        records = orjson.loads(text)
    except orjson.JSONDecodeError as error:
        raise TraceError(f"line {error.lineno}: broken JSON ({error.msg})") from None
    keys: dict[str, str] = {}
    return (_json_row(place, record, keys) for place, record in enumerate(records, 1))


def _json_row(line: int, record: object, keys: dict[str, str]) -> Row:
    if not isinstance(record, dict):
        return Row(line, {}, "JSON that is not an object")
    for name in record.keys() - keys.keys():
        keys[name] = column_key(name)
    return Row(line, {keys[name]: value for name, value in record.items()})
