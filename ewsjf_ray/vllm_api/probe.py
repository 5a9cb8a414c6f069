"""The questions that we put to an engine's server."""

import errno
import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import aiohttp
import orjson

from ewsjf_ray.config import EngineSettings
from ewsjf_ray.engines.plugin.ewsjf_vllm_guard import LIMITS, LIMITS_PATH
from ewsjf_ray.protocol.engine import EngineInfo
from ewsjf_ray.simulation.profiles import load_profile
from ewsjf_ray.vllm_api.flags import count, normalize, scheduling_flags, template_args
from ewsjf_ray.vllm_api.readings import Reading, parse_reading

logger = logging.getLogger("ray.serve")

NO_ANSWER = (aiohttp.ClientError, OSError)
"""Includes timeouts."""
CONNECT_S = 2.0
"""The kernel accepts for a server, however busy that is."""
TIMEOUT = aiohttp.ClientTimeout(total=5, sock_connect=CONNECT_S)
FULL_STATUSES = (429, 503)
"""How a server says that it has no room, as vLLM does past `--max-num-queued-reqs`."""
_NO_TIMEOUT = aiohttp.ClientTimeout(sock_connect=CONNECT_S)
_OUR_OWN_FAULTS = (errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.ENOBUFS)
_CANARIES: dict[str, dict[str, Any]] = {
    "/v1/chat/completions": {"messages": [{"role": "user", "content": "Hi"}], "max_tokens": 1},
    "/v1/completions": {"prompt": "Hi", "max_tokens": 1},
    "/v1/embeddings": {"input": "Hi"},
    "/classify": {"input": "Hi"},
    "/score": {"text_1": "Hi", "text_2": "Hi"},
}


def open_session() -> aiohttp.ClientSession:
    """A fresh connection for each call, so that a stale one is never taken for a fault."""
    connector = aiohttp.TCPConnector(limit=0, force_close=True)
    return aiohttp.ClientSession(connector=connector, timeout=TIMEOUT)


class Probe:
    def __init__(self, session: aiohttp.ClientSession, url: str, headers: Mapping[str, str]):
        self._session = session
        self.url = url
        self.headers = dict(headers)

    async def get(self, path: str) -> aiohttp.ClientResponse:
        """Returns the response with its body read."""
        response = await self._session.get(self.url + path, headers=self.headers)
        await response.read()
        return response

    async def post(self, path: str, body: Mapping[str, Any]) -> aiohttp.ClientResponse:
        """Waits as long as it takes."""
        options: dict[str, Any] = {"json": body, "headers": self.headers, "timeout": _NO_TIMEOUT}
        response = await self._session.post(self.url + path, **options)
        await response.read()
        return response

    async def health(self) -> int | None:
        """The status of `/health`: 503 if no connection is accepted, and None if it is late.

        A fault on our own side, such as too many open files, also gives None.
        """
        try:
            return (await self.get("/health")).status
        except aiohttp.ClientConnectorError as error:
            return None if error.errno in _OUR_OWN_FAULTS else 503
        except (aiohttp.ServerDisconnectedError, aiohttp.ConnectionTimeoutError, ConnectionError):
            return 503
        except NO_ANSWER as error:
            return 503 if getattr(error, "errno", None) == errno.ECONNRESET else None

    async def reading(self) -> Reading:
        try:
            response = await self.get("/metrics")
        except NO_ANSWER:
            return Reading()
        return parse_reading(await response.text(errors="replace")) if response.ok else Reading()

    async def canary(self, model: str) -> bool:
        """Whether the engine does the smallest piece of work, or says that it is full."""
        failed = False
        for path, body in _CANARIES.items():
            try:
                response = await self.post(path, {"model": model, **body})
            except NO_ANSWER:
                return False
            if response.ok:
                return True
            if response.status in FULL_STATUSES:
                return True
            # A 4xx or a 501 says only that the model does not serve this route.
            failed |= response.status >= 500 and response.status != 501
        return not failed

    async def describe(self, name: str, settings: EngineSettings) -> EngineInfo:
        """What the engine does not tell is taken from `vllm_args`, and then from the profile."""
        models = await self.models()
        flags = normalize(settings.vllm_args)
        capacity = scheduling_flags(flags).capacity(load_profile(settings.profile))
        reading = await self.reading()
        told: dict[str, Any] = {} if settings.backend == "external" else await self._limits()
        told |= {"prefix_caching": reading.prefix_caching}
        told["kv_tokens"] = reading.kv_tokens or told.get("kv_tokens")
        if not told["kv_tokens"]:
            logger.warning(
                "Engine %s does not tell its KV size, as with disable-log-stats. It is taken to be "
                "%d tokens, from engine.profile.",
                *(name, capacity.kv_tokens),
            )
            del told["kv_tokens"]
        # vLLM refuses a request past this count, so the rest wait with us.
        if most_open := count(flags, "max-num-queued-reqs", least=0):
            told["max_num_seqs"] = min(told.get("max_num_seqs", capacity.max_num_seqs), most_open)
        length = models[0].get("max_model_len")
        return EngineInfo(
            id=name,
            url=self.url,
            capacity=replace(capacity, **{k: v for k, v in told.items() if v is not None}),
            models=models,
            max_model_len=length if isinstance(length, int) else None,
            headers=self.headers,
            tokenizer=settings.tokenizer or _tokenizer(settings, flags, models[0]),
            tokenizer_revision=flags.get("tokenizer-revision") or flags.get("revision"),
            chat_template=flags.get("chat-template"),
            template_args=template_args(flags),
        )

    async def models(self) -> tuple[dict[str, Any], ...]:
        response = await self.get("/v1/models")
        if not response.ok:
            raise ValueError(f"/v1/models answered {response.status}")
        match orjson.loads(await response.read()):
            case {"data": [{"id": str()}, *_] as entries}:
                return tuple(e for e in entries if isinstance(e, dict) and type(e.get("id")) is str)
        raise ValueError("/v1/models lists no model")

    async def _limits(self) -> dict[str, int]:
        response = await self.get(LIMITS_PATH)
        limits = await response.json() if response.ok else {}
        return {name: limits[name] for name in LIMITS if name in limits}


def _tokenizer(
    settings: EngineSettings, flags: Mapping[str, Any], model: Mapping[str, Any]
) -> str | None:
    if settings.backend == "simulated":
        return None
    # vLLM gives the path or the repository that it loaded as `root`.
    loaded = settings.model if settings.backend == "vllm" else model.get("root")
    return flags.get("tokenizer") or (loaded if isinstance(loaded, str) else None)
