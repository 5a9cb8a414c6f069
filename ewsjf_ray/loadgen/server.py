"""The server under test: where it is, and what it says of itself."""

import os
import re
from dataclasses import dataclass, field, replace
from typing import Any
from urllib.parse import urlsplit

import aiohttp
import orjson

from ewsjf_ray.config import API_KEY_ENV

CONNECT_TIMEOUT_S = 60
KEEPALIVE_S = 2
"""Below vLLM's 5 s, so that no request is sent on a connection that the server is closing."""
MAX_MESSAGE_CHARACTERS = 300


@dataclass(frozen=True, slots=True)
class Server:
    url: str
    """The root, without `/v1`."""
    model: str = ""
    context: int | None = None
    api_key: str | None = field(default=None, repr=False)
    silence_timeout_s: float = 900

    def session(self) -> aiohttp.ClientSession:
        headers = {"Content-Type": "application/json", "Accept-Encoding": "identity"}
        if self.api_key:
            headers["Authorization"] = f"Bearer {self.api_key}"
        return aiohttp.ClientSession(
            # aiohttp's default of 100 connections would queue requests in the client.
            connector=aiohttp.TCPConnector(limit=0, keepalive_timeout=KEEPALIVE_S),
            timeout=aiohttp.ClientTimeout(
                sock_connect=CONNECT_TIMEOUT_S, sock_read=self.silence_timeout_s
            ),
            headers=headers,
            cookie_jar=aiohttp.DummyCookieJar(),
        )

    async def get(self, route: str) -> tuple[int, bytes]:
        try:
            async with (
                self.session() as session,
                session.get(
                    self.url + route,
                    allow_redirects=False,
                    timeout=aiohttp.ClientTimeout(CONNECT_TIMEOUT_S),
                ) as response,
            ):
                return response.status, await response.read()
        except (aiohttp.ClientError, TimeoutError) as error:
            raise ConnectionError(f"cannot reach {self.url}: {str(error) or 'timed out'}") from None

    def message_in(self, body: bytes) -> str:
        """What an error says, short and without our key."""
        message: Any = body.decode(errors="replace")
        error = json_object(body)
        if error := error.get("error", error):
            message = error.get("message", message) if isinstance(error, dict) else error
        text = str(message).replace(self.api_key, "***") if self.api_key else str(message)
        return " ".join(text.split())[:MAX_MESSAGE_CHARACTERS]


def json_object(data: bytes) -> dict[str, Any]:
    """Empty if `data` is anything else."""
    try:
        value = orjson.loads(data)
    except orjson.JSONDecodeError:
        return {}
    return value if isinstance(value, dict) else {}


def root_url(url: str) -> str:
    """Takes a server's root, its `/v1`, or a whole completions route."""
    try:
        parts = urlsplit(url.strip() if "://" in url else f"http://{url.strip()}")
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    if not valid or parts.username or parts.password or parts.query:
        raise ValueError(
            f"the URL must look like http://127.0.0.1:8000, with any key in {API_KEY_ENV}"
        )
    path = re.sub(r"/v1(/chat)?(/completions)?$", "", parts.path.rstrip("/"))
    return f"{parts.scheme}://{parts.netloc}{path}"


async def discover(url: str, model: str | None = None, context: int | None = None) -> Server:
    """Asks `/v1/models` for the model and the context length, where they are not given."""
    key = os.environ.get(API_KEY_ENV, "").strip()
    if not key.isprintable():
        raise ValueError(f"{API_KEY_ENV} holds a line break or a control character")
    server = Server(root_url(url), api_key=key or None)
    status, body = await server.get("/v1/models")
    if status in (401, 403):
        raise ValueError(
            f"{server.url} answered {status}: set {API_KEY_ENV} to a key that it takes"
        )
    listed = json_object(body).get("data")
    entries = listed if status == 200 and isinstance(listed, list) else []
    models = {str(e["id"]): e for e in entries if isinstance(e, dict) and "id" in e}
    if not model and not models:
        raise ConnectionError(
            f"{server.url}/v1/models lists no model (HTTP {status}: {server.message_in(body)}); "
            "wait until it is ready, or name one with --model"
        )
    model = model or next(iter(models))
    stated = models.get(model, {}).get("max_model_len")
    stated = stated if isinstance(stated, int) and stated > 1 else None
    return replace(server, model=model, context=context or stated)
