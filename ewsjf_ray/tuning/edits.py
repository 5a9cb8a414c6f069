"""Changing settings and policies by dotted names, such as `bidding.margin`."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeVar

from pydantic import BaseModel

Model = TypeVar("Model", bound=BaseModel)


def with_values(model: Model, values: Iterable[tuple[str, Any]]) -> Model:
    """A copy with these values. It is validated, so an unknown name is refused."""
    fields = model.model_dump()
    for name, value in values:
        *path, key = name.split(".")
        section = fields
        for part in path:
            if not isinstance(section.get(part), dict):
                section[part] = {}
            section = section[part]
        section[key] = value
    return model.model_validate(fields)


def dotted(fields: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in fields.items():
        if isinstance(value, Mapping) and value:
            yield from dotted(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
