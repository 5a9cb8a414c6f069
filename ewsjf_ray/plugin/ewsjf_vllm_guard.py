"""Middleware that closes every path of a vLLM server to callers without the engine's key.

vLLM's own `--api-key` leaves `/invocations` and other paths open. vLLM may run in another
environment than ours, so this module needs only the standard library and has a folder to itself.
"""

import hmac
import json
import os
import sys
from contextlib import suppress
from typing import Any

KEY_ENV = "EWSJF_GUARD_KEY"
KEY_HEADER = "x-ewsjf-engine-key"
LIMITS_PATH = "/ewsjf/limits"
REFUSAL = {
    "error": {
        "message": "Only the Router may call this engine.",
        "type": "authentication_error",
        "param": None,
        "code": "invalid_api_key",
    }
}
_SCHEDULER_LIMITS = ("max_num_seqs", "max_num_batched_tokens", "long_prefill_token_threshold")
LIMITS = (*_SCHEDULER_LIMITS, "async_scheduling", "host_kv_tokens", "kv_tokens")


def key_matches(given: str, key: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), key.encode())


class Guard:
    def __init__(self, app: Any) -> None:
        self._app = app
        self._key = os.environ[KEY_ENV]

    async def __call__(self, scope: dict[str, Any], receive: Any, send: Any) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        given = dict(scope["headers"]).get(KEY_HEADER.encode(), b"").decode("latin-1")
        if not key_matches(given, self._key):
            if scope["type"] == "websocket":
                return await send({"type": "websocket.close", "code": 1008})
            return await _reply(send, 401, REFUSAL)
        if scope["path"] == LIMITS_PATH:
            return await _reply(send, 200, _limits(scope))
        return await self._app(scope, receive, send)


def _limits(scope: dict[str, Any]) -> dict[str, Any]:
    """One rank's limits, and the name of its GPU. No route of vLLM's own tells them.

    They are read from vLLM's internals, so each is left out if a release has moved it.
    """
    try:
        config = scope["app"].state.vllm_config
        ranks = config.parallel_config.data_parallel_size
        limits: dict[str, Any] = {
            name: int(getattr(config.scheduler_config, name)) for name in _SCHEDULER_LIMITS
        }
    except (AttributeError, KeyError, TypeError):
        return {}
    if active := getattr(config.scheduler_config, "max_num_active_seqs", None):
        limits["max_num_seqs"] = int(active)
    with suppress(AttributeError, TypeError, ZeroDivisionError):
        limits["async_scheduling"] = bool(config.scheduler_config.async_scheduling)
        limits["host_kv_tokens"] = _host_kv_tokens(config)
    with suppress(AttributeError, TypeError):
        cache = config.cache_config
        # The count of blocks is that of all ranks.
        limits["kv_tokens"] = (
            cache.kv_cache_size_tokens or cache.num_gpu_blocks * cache.block_size // ranks
        )
    with suppress(Exception):  # Each platform fails in its own way.
        platform = sys.modules["vllm.platforms"].current_platform
        if not platform.is_cpu():
            limits["gpu"] = str(platform.get_device_name())
    return limits


def _host_kv_tokens(config: Any) -> int:
    """For plain attention. The Router corrects it by the engine's count of cache hits."""
    model, cache = config.model_config, config.cache_config
    if not cache.kv_offloading_size:
        return 0
    heads = 1 if model.use_mla else 2 * model.get_total_num_kv_heads()
    values = model.get_total_num_hidden_layers() * heads * model.get_head_size()
    value_bytes = 1 if "8" in cache.cache_dtype else model.dtype.itemsize
    return int(cache.kv_offloading_size * 2**30 / (values * value_bytes))


async def _reply(send: Any, status: int, body: object) -> None:
    headers = [(b"content-type", b"application/json")]
    await send({"type": "http.response.start", "status": status, "headers": headers})
    await send({"type": "http.response.body", "body": json.dumps(body).encode()})
