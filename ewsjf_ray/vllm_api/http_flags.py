"""The flags of vLLM's HTTP layer. Callers reach a Router, so that has to act on them."""

import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

_CORS = {
    "allowed-origins": "allow_origins",
    "allowed-methods": "allow_methods",
    "allowed-headers": "allow_headers",
    "allow-credentials": "allow_credentials",
}
_HEADER_LIMIT = "HAProxy limits a caller's headers first: see RAY_SERVE_HAPROXY_TUNE_BUFSIZE"
_ENGINE_SIDE_ONLY = {
    "root-path": "set the application's route_prefix",
    "middleware": "it sees the Router's calls, and none of a caller's keys or own headers",
    "h11-max-incomplete-event-size": _HEADER_LIMIT,
    "h11-max-header-count": _HEADER_LIMIT,
    **dict.fromkeys(
        ("ssl-ca-certs", "ssl-cert-reqs", "ssl-ciphers", "enable-ssl-refresh"),
        "end TLS in front of Serve",
    ),
}


def cors_options(flags_of_each_model: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
    """For Starlette's CORSMiddleware, which vLLM uses too. A preflight names no model."""
    options: dict[str, Any] = {}
    for flags in flags_of_each_model:
        for name, option in _CORS.items():
            if flags.get(name) is not None:
                value = _cors_value(name, flags[name])
                if options.setdefault(option, value) != value:
                    raise ValueError(f"models: they share one address, so {name} must not differ")
    return {"allow_methods": ["*"], "allow_headers": ["*"]} | options


def _cors_value(name: str, value: Any) -> Any:
    if name == "allow-credentials":
        return value is True
    if isinstance(value, str):
        with suppress(ValueError):
            value = json.loads(value)
    if not isinstance(value, list) or not all(isinstance(item, str) for item in value):
        raise ValueError(f'engine.vllm_args.{name}: must be a list, such as ["*"]')
    return value


def keepalive_s(flags: Mapping[str, Any]) -> float | None:
    with suppress(ValueError, TypeError):
        return max(float(flags.get("sse-keep-alive-interval") or 0), 0) or None
    return None


def unseen_by_callers(flags: Mapping[str, Any]) -> Iterator[str]:
    for name, advice in _ENGINE_SIDE_ONLY.items():
        if flags.get(name):
            yield f"vllm_args.{name} acts between the Router and the engine only: {advice}"
