"""The questions that we put to an engine's server."""

import asyncio
import errno
import re
from collections.abc import Mapping
from enum import Enum, auto
from typing import Any

import aiohttp
import orjson
from yarl import URL

from ewsjf_ray.vllm_api.readings import Reading, parse_reading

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
_ABORTED = re.compile(rb'"finish_reason": ?"abort"')


class Canary(Enum):
    """What became of a one-token request of our own."""

    PASSED = auto()
    FULL = auto()
    FAILED = auto()


def open_session() -> aiohttp.ClientSession:
    """Each call looks its host up and connects anew, so nothing stale is taken for a fault."""
    connector = aiohttp.TCPConnector(limit=0, force_close=True, use_dns_cache=False)
    return aiohttp.ClientSession(connector=connector, timeout=TIMEOUT)


def without_passwords(text: str) -> str:
    """For a URL, or an error that may quote one."""
    return re.sub(r"//[^/\s]*@", "//", text)


class Probe:
    def __init__(self, session: aiohttp.ClientSession, url: str, headers: Mapping[str, str]):
        self.url = url
        self.headers = dict(headers)
        self.connect_error: str | None = None
        """Why the last health check could not connect, such as a certificate that is not valid."""
        self._session = session
        self._options: dict[str, Any] = {"headers": self.headers}
        if "host" in headers and url.startswith("https:"):
            # One address of a name: its certificate is the name's.
            self._options["server_hostname"] = URL(f"//{headers['host']}").raw_host

    def without_key(self) -> "Probe":
        return Probe(self._session, self.url, {})

    async def get(self, path: str) -> aiohttp.ClientResponse:
        """Returns the response with its body read."""
        response = await self._session.get(self.url + path, **self._options)
        await response.read()
        return response

    async def post(self, path: str, body: Mapping[str, Any]) -> aiohttp.ClientResponse:
        """Returns the response with its body read, however long that takes."""
        response = await self._session.post(
            self.url + path, json=body, timeout=_NO_TIMEOUT, **self._options
        )
        await response.read()
        return response

    async def health(self) -> int | None:
        """The status of `/health`, or of `/v1/models` on a server that lacks it.

        503 if no connection is accepted. None if the answer is late, or if the fault is on our
        own side, such as too many open files.
        """
        self.connect_error = None
        try:
            status = (await self.get("/health")).status
            return (await self.get("/v1/models")).status if status in (404, 405) else status
        except aiohttp.ClientConnectorError as error:
            self.connect_error = str(error.__cause__ or error)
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

    async def canary(self, model: str, timeout_s: float | None = None) -> Canary:
        """Asks for the smallest piece of work, on the first route that the model serves."""
        verdict = Canary.PASSED
        for path, body in _CANARIES.items():
            try:
                async with asyncio.timeout(timeout_s):
                    response = await self.post(path, {"model": model, **body})
            except NO_ANSWER:
                return Canary.FAILED
            if response.ok:
                # A vLLM that is shutting down aborts each new request, and calls that a success.
                return Canary.FAILED if _ABORTED.search(await response.read()) else Canary.PASSED
            if response.status in FULL_STATUSES:
                return Canary.FULL
            # A 4xx or a 501 says only that the model does not serve this route.
            if response.status >= 500 and response.status != 501:
                verdict = Canary.FAILED
        return verdict

    async def models(self) -> tuple[dict[str, Any], ...]:
        response = await self.get("/v1/models")
        if not response.ok:
            raise ValueError(f"/v1/models answered {response.status}")
        match orjson.loads(await response.read()):
            case {"data": [{"id": str()}, *_] as entries}:
                return tuple(e for e in entries if isinstance(e, dict) and type(e.get("id")) is str)
        raise ValueError("/v1/models lists no model")
