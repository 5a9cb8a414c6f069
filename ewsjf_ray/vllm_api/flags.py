"""`engine.vllm_args`: the command line they make, and what they say of an engine."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from math import prod
from pathlib import Path
from typing import Any

import yaml
from pydantic import TypeAdapter, ValidationError

from ewsjf_ray.config import describe
from ewsjf_ray.simulation.engine import Flags

BUDGET = "max-num-batched-tokens"
THRESHOLD = "long-prefill-token-threshold"


_OWN_ADDRESS = "each replica chooses its own address"
_PLAIN_HTTP = "a Router calls its engines over plain HTTP"
_RESERVED = {
    "host": _OWN_ADDRESS,
    "port": _OWN_ADDRESS,
    "uds": _OWN_ADDRESS,
    "grpc": _PLAIN_HTTP,
    "headless": _PLAIN_HTTP,
    "ssl-keyfile": _PLAIN_HTTP,
    "ssl-certfile": _PLAIN_HTTP,
    "model": "set engine.model",
    "api-key": "each engine gets a key of its own; set EWSJF_API_KEY to guard the Router",
}
_PARALLEL_SIZES = {
    "tp": "tensor-parallel-size",
    "pp": "pipeline-parallel-size",
    "dp": "data-parallel-size",
    "pcp": "prefill-context-parallel-size",
}
_SHORT_NAMES = _PARALLEL_SIZES | {
    "ac": "attention-config",
    "cc": "compilation-config",
    "dcp": "decode-context-parallel-size",
    "ep": "enable-expert-parallel",
    "q": "quantization",
    "sc": "speculative-config",
}
_SHORT_FLAG = re.compile(r"-[A-Za-z]{1,3}\d?")
"""Such as `-dpl` or `-O3`. One that we do not know goes to vLLM as it was written."""
_WITHOUT_NEGATIVE = {"disable-log-stats", "aggregate-engine-logging"}
_JSON_LISTS = {"allowed-origins", "allowed-methods", "allowed-headers"}
_SUFFIXES = {"k": 10**3, "m": 10**6, "K": 2**10, "M": 2**20}


def normalize(vllm_args: Mapping[str, Any]) -> dict[str, Any]:
    """One spelling for each flag, with the flags of a `config` file taken in."""
    flags = {}
    for key, value in vllm_args.items():
        # Only the part before a dot is a flag's name; the rest is a key in its JSON.
        written, dot, inner = str(key).partition(".")
        name = written.lstrip("-").replace("_", "-")
        if name.startswith("no-") and isinstance(value, bool):
            name, value = name.removeprefix("no-"), not value
        if name in _RESERVED:
            raise ValueError(f"engine.vllm_args.{key}: {_RESERVED[name]}")
        if name in _SHORT_NAMES:
            name = _SHORT_NAMES[name]
        elif _SHORT_FLAG.fullmatch(written):
            name = written
        flags[name + dot + inner] = value
    if (path := flags.pop("config", None)) is not None:
        return normalize(_read_config(str(path))) | flags
    return flags


def _read_config(path: str) -> dict[str, Any]:
    try:
        config = yaml.safe_load(Path(path).expanduser().read_bytes()) or {}
    except (OSError, yaml.YAMLError) as error:
        raise ValueError(f"engine.vllm_args.config: cannot read {path}: {error}") from None
    if not isinstance(config, dict) or "config" in config:
        raise ValueError(f"engine.vllm_args.config: {path} must map flags to their values")
    return config


def command_line(flags: Mapping[str, Any]) -> list[str]:
    """The words for `vllm serve`. A null leaves its flag out, which undoes one of our defaults."""
    words = []
    for name, value in flags.items():
        if value is None or value == [] or (value is False and name in _WITHOUT_NEGATIVE):
            continue
        is_short = name.startswith("-")
        flag = name if is_short else f"--{name}"
        if isinstance(value, bool) and "." not in name:
            if value or not is_short:
                words.append(flag if value else f"--no-{name}")
        elif isinstance(value, list) and name == "middleware":
            words += [f"{flag}={item}" for item in value]
        elif isinstance(value, list) and "." not in name and name not in _JSON_LISTS:
            words += [flag, *map(_word, value)]
        else:
            words += [flag, _word(value)]
    return words


def _word(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value)


def count(flags: Mapping[str, Any], name: str, least: int = 1) -> int | None:
    """Reads a flag that is a whole number. vLLM also lets one write it as `8k` or `8K`."""
    if flags.get(name) is None:
        return None
    text = str(flags[name])
    try:
        value = int(float(text[:-1]) * _SUFFIXES[text[-1]] if text[-1:] in _SUFFIXES else text)
    except (ValueError, OverflowError):
        value = least - 1
    if value < least:
        raise ValueError(f"engine.vllm_args.{name}: must be a whole number from {least} up")
    return value


def context_length(flags: Mapping[str, Any]) -> int | None:
    """`max-model-len`, or None where that is left to vLLM."""
    is_auto = str(flags.get("max-model-len")) in ("auto", "-1")
    return None if is_auto else count(flags, "max-model-len")


def gpus_needed(flags: Mapping[str, Any]) -> int:
    return prod(count(flags, name) or 1 for name in _PARALLEL_SIZES.values())


def template_args(flags: Mapping[str, Any]) -> dict[str, Any]:
    """The chat template's arguments, which may be a mapping, its JSON or dotted flags."""
    name = "default-chat-template-kwargs"
    given = flags.get(name)
    if isinstance(given, str):
        with suppress(ValueError):
            given = json.loads(given)
    dotted = {key.split(".", 1)[1]: flags[key] for key in flags if key.startswith(f"{name}.")}
    return (given if isinstance(given, dict) else {}) | dotted


def scheduling_flags(flags: Mapping[str, Any]) -> Flags:
    """Those of the flags that the scheduler and the step model take into account."""
    values = {
        "max_num_batched_tokens": count(flags, BUDGET),
        # vLLM requires the first to be the lower, and runs no more than that at once.
        "max_num_seqs": count(flags, "max-num-active-seqs") or count(flags, "max-num-seqs"),
        "long_prefill_token_threshold": count(flags, THRESHOLD, least=0),
        "enable_prefix_caching": flags.get("enable-prefix-caching"),
        "scheduling_policy": flags.get("scheduling-policy"),
        "watermark": flags.get("watermark"),
        "async_scheduling": flags.get("async-scheduling"),
        "kv_offloading_size": flags.get("kv-offloading-size"),
        "max_loras": count(flags, "max-loras"),
    }
    try:
        given = {name: value for name, value in values.items() if value is not None}
        return TypeAdapter(Flags).validate_python(given)
    except ValidationError as error:
        raise ValueError(f"engine.vllm_args.{describe(error)}") from None
