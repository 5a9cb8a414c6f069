"""One streamed request, timed."""

import time
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from math import nan
from typing import Any, NamedTuple

import aiohttp

from ewsjf_ray.loadgen.server import Server, json_object

REASON_HEADER = "x-ewsjf-reason"


class Failure(NamedTuple):
    kind: str
    message: str = ""


INTERRUPTED = Failure("interrupted")


@dataclass(slots=True)
class Call:
    """Times are from `time.perf_counter`."""

    due_at: float
    sent_at: float = nan
    first_token_at: float = nan
    finished_at: float = nan
    chunks: int = 0
    chunk_times: list[float] | None = None
    """Filled only where the caller gives a list."""
    usage: dict[str, Any] = field(default_factory=dict)
    failure: Failure | None = None

    def counted(self, name: str, default: int) -> int:
        """The server's own count of `prompt_tokens` or `completion_tokens`, if it gave one."""
        value = self.usage.get(name)
        return value if isinstance(value, int) and 0 <= value < 2**32 else default

    @property
    def cached_tokens(self) -> float:
        """vLLM tells them under `--enable-prompt-tokens-details`."""
        details = self.usage.get("prompt_tokens_details")
        value = details.get("cached_tokens") if isinstance(details, dict) else None
        return value if isinstance(value, int) and 0 <= value < 2**32 else nan

    def raise_on_failure(self) -> None:
        if self.failure:
            raise ConnectionError(f"a request failed: {self.failure.kind}: {self.failure.message}")

    async def send(
        self,
        session: aiohttp.ClientSession,
        server: Server,
        route: str,
        body: bytes,
        headers: dict[str, str] | None = None,
    ) -> None:
        """Ends with `finished_at` or `failure` set. It never retries."""
        self.sent_at = time.perf_counter()
        self.failure = INTERRUPTED
        try:
            async with session.post(
                server.url + route, data=body, headers=headers, allow_redirects=False
            ) as reply:
                self.failure = await self._read(reply, server)
        except TimeoutError as error:
            self.failure = Failure("timed out", str(error))
        except aiohttp.ClientConnectorError as error:
            self.failure = Failure("could not connect", str(error))
        except aiohttp.ClientError as error:
            self.failure = Failure("connection broke", str(error))

    async def _read(self, reply: aiohttp.ClientResponse, server: Server) -> Failure | None:
        if reply.status != 200:
            kind = f"HTTP {reply.status} {reply.headers.get(REASON_HEADER, '')}"
            return Failure(kind.strip(), server.message_in(await reply.read()))
        complete = False
        async for data in _event_data(reply.content):
            event = json_object(data)
            if event.get("error") or event.get("object") == "error":
                return Failure("error in stream", server.message_in(data))
            if isinstance(usage := event.get("usage"), dict):
                self.usage = usage
            choices = event.get("choices")
            if choices and isinstance(choices, list) and isinstance(choice := choices[0], dict):
                self._hear(choice)
                complete = complete or bool(choice.get("finish_reason"))
            complete = complete or data == b"[DONE]"
        if not complete or not self.chunks:
            return Failure("stream cut short" if self.chunks else "no tokens streamed")
        self.finished_at = time.perf_counter()
        return None

    def _hear(self, choice: dict[str, Any]) -> None:
        # Neither a chat's opening role nor an empty closing chunk is a token.
        if isinstance(delta := choice.get("delta"), dict):
            has_text = any(value for name, value in delta.items() if name != "role")
            is_token = has_text or bool(choice.get("finish_reason") and not self.chunks)
        else:
            is_token = bool(choice.get("text") or not (choice.get("finish_reason") and self.chunks))
        if is_token:
            if not self.chunks:
                self.first_token_at = time.perf_counter()
            if self.chunk_times is not None:
                self.chunk_times.append(time.perf_counter())
            self.chunks += 1


async def _event_data(stream: aiohttp.StreamReader) -> AsyncIterator[bytes]:
    rest = b""
    async for chunk in stream.iter_any():
        *lines, rest = (rest + chunk).split(b"\n")
        for line in lines:
            if line.startswith(b"data:"):
                yield line[5:].strip()
    if rest.startswith(b"data:"):
        yield rest[5:].strip()
