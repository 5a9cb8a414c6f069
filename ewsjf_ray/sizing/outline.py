"""Measures a JSON object without parsing it: how deep it goes, and what each field holds.

Parsing `[[],[],[]]` takes 25 times its size in memory, and holds the interpreter throughout. This
scan takes a fixed amount of memory and can be interrupted, so it says first what is safe to parse.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.sizing.turns import checkpoint

CHUNK_BYTES = 128 * 1024
MAX_FIELDS = 4096

_QUOTE, _OPENING, _CLOSING, _COMMA = 1, 2, 3, 4
_KIND_OF = {
    b'"': _QUOTE,
    b"[": _OPENING,
    b"{": _OPENING,
    b"]": _CLOSING,
    b"}": _CLOSING,
    b",": _COMMA,
}
_KINDS = bytes(_KIND_OF.get(bytes([byte]), 0) for byte in range(256))


class Field(NamedTuple):
    """One field of the outermost object."""

    start: int
    stop: int
    """`body[start:stop]` is its name, the colon and its value."""
    containers: int
    """Arrays and objects, at any depth."""
    strings: int
    """At any depth, with the names in its objects but not its own."""
    leaves: int
    """Values that hold no others, at any depth."""
    items: int
    """What its value holds directly. 1 for an empty or a plain value."""


def too_deep(max_depth: int) -> RequestError:
    return RequestError(Outcome.TOO_DEEP, f"The JSON is nested more than {max_depth} levels deep.")


def outline(body: bytes, max_depth: int) -> list[Field]:
    """The fields of a UTF-8 object, in order. It finds no errors of syntax: a parser does that."""
    fields: list[Field] = []
    depth, start = 0, body.find(b"{") + 1
    counts = np.zeros(4, np.int64)
    for positions, kinds in _punctuation(body):
        is_opening, is_comma = kinds == _OPENING, kinds == _COMMA
        steps = is_opening.view(np.int8) - (kinds == _CLOSING).view(np.int8)
        depths = depth + np.cumsum(steps, dtype=np.int32)
        if depths.max() > max_depth:
            raise too_deep(max_depth)
        depth = int(depths[-1])
        counted = (is_opening & (depths > 1), kinds == _QUOTE, is_comma, is_comma & (depths == 2))
        field_ends = np.flatnonzero((is_comma & (depths == 1)) | (depths <= 0)).tolist()
        counted_to = 0
        for end in field_ends:
            counts += _totals(counted, counted_to, end)
            containers, strings, commas, own_commas = counts.tolist()
            stop = int(positions[end])
            fields.append(Field(start, stop, containers, strings - 1, commas + 1, own_commas + 1))
            if not is_comma[end]:
                return fields
            if len(fields) == MAX_FIELDS:
                message = f"The body has more than {MAX_FIELDS:,} fields."
                raise RequestError(Outcome.INVALID_REQUEST, message)
            counts[:], counted_to, start = 0, end + 1, stop + 1
        counts += _totals(counted, counted_to, len(kinds))
    raise RequestError(Outcome.INVALID_REQUEST, "The body is not valid JSON: it is cut short.")


def wide_text_bytes(body: bytes, field: Field) -> int:
    """About how much of a field lies in strings that are not all ASCII.

    One emoji makes Python keep four bytes for each character of its string.
    """

    def is_wide(text: bytes) -> bool:
        return not text.isascii() or b"\\u" in text

    total, open_bytes, open_is_wide = 0, 0, False
    for _, chunk in _chunks(body, field.start, field.stop):
        ending, quote, rest = chunk.partition(b'"')
        open_bytes += len(ending)
        open_is_wide = open_is_wide or is_wide(ending)
        if quote:
            whole_strings, _, beginning = rest.rpartition(b'"')
            total += open_bytes * open_is_wide + len(whole_strings) * is_wide(whole_strings)
            open_bytes, open_is_wide = len(beginning), is_wide(beginning)
    return total


def _totals(masks: tuple[NDArray[np.bool_], ...], start: int, stop: int) -> list[int]:
    return [int(np.count_nonzero(mask[start:stop])) for mask in masks]


def _punctuation(body: bytes) -> Iterator[tuple[NDArray[np.intp], NDArray[np.uint8]]]:
    """The brackets and commas outside strings, and each closing quote: their places and kinds."""
    in_string = False
    for at, chunk in _chunks(body, 0, len(body)):
        has_quote = b'"' in chunk
        if in_string and not has_quote:
            continue
        kinds = np.frombuffer(chunk.translate(_KINDS), np.uint8)
        positions = np.flatnonzero(kinds != 0)
        kinds = kinds[positions]
        if has_quote:
            is_quoted = np.logical_xor.accumulate(kinds == _QUOTE) ^ in_string
            in_string = bool(is_quoted[-1])
            outside = np.flatnonzero(~is_quoted)
            positions, kinds = positions[outside], kinds[outside]
        if len(kinds):
            yield at + positions, kinds


def _chunks(body: bytes, at: int, stop: int) -> Iterator[tuple[int, bytes]]:
    """Each chunk with its place. Escaped quotes and backslashes are blanked out."""
    while at < stop:
        checkpoint()
        chunk = body[at : min(at + CHUNK_BYTES, stop)]
        if (len(chunk) - len(chunk.rstrip(b"\\"))) % 2:
            # The last backslash escapes the next byte, so that stays with it.
            chunk = body[at : at + len(chunk) + 1]
        if b"\\" in chunk:
            chunk = chunk.replace(b"\\\\", b"__").replace(b'\\"', b"__")
        yield at, chunk
        at += len(chunk)
