"""Requests out of nested JSON, each as flat cells under dotted names."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import orjson

from ewsjf_ray.workloads.names import is_setting_or_total

MAX_DEPTH = 16
MAX_EMBEDDED_CHARS = 4096
"""JSON inside a cell is read up to this size. A larger one is a prompt, and no usage."""

Cells = dict[str, Any]


def flatten(record: dict[str, Any], prefix: str = "", depth: int = 0) -> Cells:
    cells: Cells = {}
    for name, value in record.items():
        kind = type(value)
        if kind is str and value[:1] == "{" and len(value) <= MAX_EMBEDDED_CHARS:
            with suppress(orjson.JSONDecodeError):
                value, kind = orjson.loads(value), dict
        elif kind is list and value and (pairs := _as_mapping(value)):
            value, kind = pairs, dict
        if kind is dict and len(value) == 1 and str(next(iter(value))).endswith("Value"):
            # Protocol buffers wrap a value in its type.
            (value,) = value.values()
            kind = type(value)
        if kind is dict and depth < MAX_DEPTH:
            cells |= flatten(value, f"{prefix}{name}.", depth + 1)
        else:
            cells[f"{prefix}{name}"] = value
    return cells


def _as_mapping(items: list[Any]) -> dict[str, Any] | None:
    """The mapping that a list stands for: OpenTelemetry's attributes, or a Parquet map."""
    if type(items[0]) is tuple:
        return dict(items)
    if all(type(item) is dict and type(item.get("key")) is str for item in items):
        return {item["key"]: item.get("value") for item in items}
    return None


def requests_in(record: dict[str, Any], is_prompt: Callable[[str], bool]) -> list[Cells]:
    """The requests in a JSON object: itself, if it has a prompt length.

    One without may wrap a list of requests, as a page of results does. One whose prompt length is
    a list holds its requests as columns.
    """
    return list(_search(cells := flatten(record), is_prompt, 0)) or [cells]


def _search(cells: Cells, is_prompt: Callable[[str], bool], depth: int) -> Iterator[Cells]:
    name = next(filter(is_prompt, cells), None)
    if name is None:
        lists = (
            value
            for key, value in cells.items()
            if type(value) is list and depth < MAX_DEPTH and not is_setting_or_total(key)
        )
        for item in (item for items in lists for item in items if type(item) is dict):
            yield from _search(flatten(item), is_prompt, depth + 1)
    elif type(lengths := cells[name]) is list:
        columns = {k: v for k, v in cells.items() if type(v) is list and len(v) == len(lengths)}
        yield from (
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
        )
    else:
        yield cells
