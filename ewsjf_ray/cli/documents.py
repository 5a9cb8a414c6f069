"""Reads the small YAML or JSON files that commands take: configs, policies and experiments."""

import json
import sys
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from ewsjf_ray.config import describe
from ewsjf_ray.scheduling.policy import Policy

MAX_BYTES = 64 * 1024


class _Loader(yaml.SafeLoader):
    """Refuses a repeated key, which would silently lose a value."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        keys = [key.value for key, _ in node.value]
        if repeated := [key for key in keys if keys.count(key) > 1]:
            raise ValueError(f"the key {repeated[0]!r} appears twice")
        return super().construct_mapping(node, deep)


class _LoaderWithoutAliases(_Loader):
    """They can loop."""

    def compose_node(self, parent: Any, index: Any) -> Any:
        if self.check_event(yaml.AliasEvent):
            raise ValueError("YAML aliases are not supported here")
        return super().compose_node(parent, index)


def read_mapping(path: Path, *, for_serve: bool = False) -> dict[Any, Any]:
    """`-` is the standard input. Serve takes aliases, and nothing but UTF-8."""
    with sys.stdin.buffer if str(path) == "-" else path.expanduser().open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    try:
        if len(content) > MAX_BYTES:
            raise ValueError(f"it is over {MAX_BYTES // 1024} KiB")
        if for_serve:
            text = content.decode("utf-8-sig")
        else:
            text = content.decode(json.detect_encoding(content), "replace")
        # JSON is YAML but for tabs, which it allows only between tokens.
        text = text.expandtabs() if text.lstrip().startswith("{") else text
        fields = yaml.load(text, _Loader if for_serve else _LoaderWithoutAliases)
    except (ValueError, yaml.YAMLError, RecursionError) as error:
        raise ValueError(f"cannot read {path}: {' '.join(str(error).split())}") from None
    if not isinstance(fields, dict):
        raise ValueError(f"{path} must map names to values, in YAML or JSON")
    return fields


def read_policy(path: Path) -> Policy:
    """A policy, or a version of one as it is stored under `state_dir`."""
    from ewsjf_ray.policies.store import Version

    fields = read_mapping(path)
    try:
        if "format_version" in fields:
            return Version.model_validate(fields).policy
        return Policy.model_validate(fields)
    except ValidationError as error:
        raise ValueError(f"{path}: {describe(error)}") from None
