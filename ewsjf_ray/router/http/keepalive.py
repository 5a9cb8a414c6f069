"""Keeps a stream that waits from looking dead to its client, or to a proxy on the way.

A keep-alive commits the reply to status 200, after which a refusal can only be an event. So by
default only the clients that need one get it, and as late as they can bear.
"""

import asyncio
from collections.abc import Callable

from ewsjf_ray.router.http.client import Client
from ewsjf_ray.router.http.errors import Headers
from ewsjf_ray.vllm_api.routes import Format

AGENTS_AFTER_S = 240.0
"""Claude Code hangs up after 300 s without a byte."""
LONGEST_GAP_S = 15.0

COMMENT = b": waiting\n\n"
DATA_EVENT = b'event: keepalive\ndata: {"type":"keepalive"}\n\n'
"""Codex counts no comment as a sign of life. Others cannot have this: the `openai` client's
`responses.stream()` raises on any event before `response.created`."""
_STREAM_HEADERS = [(b"content-type", b"text/event-stream; charset=utf-8")]
_ANTHROPIC_SDKS = (b"Anthropic/", b"AsyncAnthropic/")


class KeepAlive:
    def __init__(
        self, client: Client, *, after_s: float, sign: bytes, our_headers: Callable[[], Headers]
    ) -> None:
        self._client = client
        self._after_s = after_s
        self._sign = sign
        self._our_headers = our_headers
        self._pending: asyncio.TimerHandle | asyncio.Task[None] | None = None

    def start(self) -> None:
        if self._pending is None:
            self._pending = asyncio.get_running_loop().call_later(self._after_s, self._begin)

    def stop(self) -> None:
        if self._pending:
            self._pending.cancel()
            self._pending = None

    def _begin(self) -> None:
        self._pending = asyncio.create_task(self._send_signs())

    async def _send_signs(self) -> None:
        if not self._client.started:
            await self._client.start(200, _STREAM_HEADERS + self._our_headers())
        while True:
            await self._client.write(self._sign)
            await asyncio.sleep(min(self._after_s, LONGEST_GAP_S))


def keepalive_for(
    client: Client, route: Format, configured_s: float | None, our_headers: Callable[[], Headers]
) -> KeepAlive | None:
    """For a streamed call. None where silence and a true status serve its client best."""
    agent = client.headers.get(b"user-agent", b"")
    is_codex = route is Format.RESPONSES and (
        b"codex" in (agent + client.headers.get(b"originator", b"")).lower()
    )
    # Claude Code may come through a gateway under any name. The SDKs wait long enough for our 429.
    may_be_claude_code = route is Format.MESSAGES and not agent.startswith(_ANTHROPIC_SDKS)
    after_s = configured_s or (AGENTS_AFTER_S if is_codex or may_be_claude_code else None)
    if after_s is None:
        return None
    sign = DATA_EVENT if is_codex else COMMENT
    return KeepAlive(client, after_s=after_s, sign=sign, our_headers=our_headers)
