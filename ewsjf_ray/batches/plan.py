"""Checks a batch file in one pass, and orders its lines so that shared prefixes run together."""

from collections import defaultdict
from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass, field
from hashlib import blake2b
from zlib import crc32

import numpy as np

from ewsjf_ray.batches import lines
from ewsjf_ray.batches.lines import BadLine, Line, RawLine
from ewsjf_ray.batches.records import Fault
from ewsjf_ray.config.batches import MAX_LINES

MAX_FAULTS = 100
PIECE_BYTES = 256
"""Prompts are compared in pieces of this size, which is about one block of vLLM's cache."""


@dataclass
class Plan:
    total: int = 0
    faults: list[Fault] = field(default_factory=list)
    places: dict[str, np.ndarray] = field(default_factory=dict)
    """By model, in the order to send them: a row of number, start and stop for each line."""


def prefix_key(line: Line) -> bytes:
    """A checksum for each piece of the prompt, so 1/64 of its size.

    Prompts that start alike have keys that start alike. Sorting by key therefore walks the tree
    of prefixes depth first, at every depth: system prompt, then document, then question.
    """
    key = bytearray()
    for part in map(bytes, line.prompt_parts()):
        for start in range(0, len(part), PIECE_BYTES):
            key += crc32(part[start : start + PIECE_BYTES]).to_bytes(4)
    return bytes(key)


def make_plan(
    chunks: Iterable[bytes],
    max_line_bytes: int,
    model_of: Callable[[str | None], str],
    finished: Container[int] = (),
) -> Plan:
    """`model_of` says whose engines serve a name. Lines in `finished` are counted, not placed."""
    plan = Plan()
    first_use: dict[bytes, int] = {}
    keyed: defaultdict[str, list[tuple[bytes, int, int, int]]] = defaultdict(list)
    for raw in lines.split(chunks, max_line_bytes):
        plan.total += 1
        if plan.total > MAX_LINES:
            message = f"A batch may have {MAX_LINES:,} requests. Split the file before this line."
            plan.faults.append(Fault("too_many_lines", message, raw.number))
            break
        try:
            line = _checked(raw, first_use, max_line_bytes)
        except BadLine as bad:
            plan.faults.append(Fault(bad.code, str(bad), raw.number, bad.param))
            if len(plan.faults) == MAX_FAULTS:
                break
            continue
        if raw.number not in finished:
            stop = raw.offset + len(raw.text or b"")
            keyed[model_of(line.model)].append((prefix_key(line), raw.number, raw.offset, stop))
    if not plan.total:
        plan.faults.append(Fault("empty_file", "The file has no requests."))
    if not plan.faults:
        for model, rows in keyed.items():
            plan.places[model] = np.array([row[1:] for row in sorted(rows)], dtype=np.uint32)
    return plan


def _checked(raw: RawLine, first_use: dict[bytes, int], max_line_bytes: int) -> Line:
    if raw.text is None:
        raise BadLine("line_too_long", f"The line is over the limit of {max_line_bytes:,} bytes.")
    line = lines.parse(raw.text)
    digest = blake2b(line.custom_id.encode(), digest_size=16).digest()
    if (first := first_use.setdefault(digest, raw.number)) != raw.number:
        message = f"Line {first} has the same custom_id. Each must be unique."
        raise BadLine("duplicate_custom_id", message, "custom_id")
    return line
