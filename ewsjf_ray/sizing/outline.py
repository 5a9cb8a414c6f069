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


def _totals(masks: tuple[NDArray[np.bool_], ...], start: int, stop: int) -> list[int]:
    return [int(np.count_nonzero(mask[start:stop])) for mask in masks]


def _punctuation(body: bytes) -> Iterator[tuple[NDArray[np.intp], NDArray[np.uint8]]]:
    """The brackets and commas outside strings, and each closing quote: their places and kinds."""
    at, in_string = 0, False
    while at < len(body):
        checkpoint()
        chunk = body[at : at + CHUNK_BYTES]
        if b"\\" in chunk:
            chunk = chunk.replace(b"\\\\", b"__").replace(b'\\"', b"__")
        if not in_string or b'"' in chunk:
            kinds = np.frombuffer(chunk.translate(_KINDS), np.uint8)
            positions = np.flatnonzero(kinds != 0)
            kinds = kinds[positions]
            if b'"' in chunk:
                is_quoted = np.logical_xor.accumulate(kinds == _QUOTE) ^ in_string
                in_string = bool(is_quoted[-1])
                outside = np.flatnonzero(~is_quoted)
                positions, kinds = positions[outside], kinds[outside]
            if len(kinds):
                yield at + positions, kinds
        # A backslash that is left at the end escapes the first byte of the next chunk.
        at += len(chunk) + chunk.endswith(b"\\")
