"""An engine that costs next to nothing, so that a benchmark measures what stands in front of it.

It sends a first token at once, and one more every 20 ms.
"""

import asyncio
import sys
from contextlib import suppress
from functools import cache

import orjson
import uvloop
from aiohttp import web

MODEL = "mock"
TOKEN_EVERY_S = 0.02
TOKEN_MARK = "~"
"""Each token's text. One byte, so that a client can count tokens wherever a stream is split."""
_HEAD = {"id": "cmpl-0", "object": "text_completion", "created": 0, "model": MODEL}


def _event(**fields: object) -> bytes:
    return b"data: " + orjson.dumps(_HEAD | fields) + b"\n\n"


@cache
def _token(finish_reason: str | None, *, with_id: bool) -> bytes:
    choice = {"index": 0, "text": TOKEN_MARK, "logprobs": None, "finish_reason": finish_reason}
    return _event(choices=[choice | {"token_ids": [12_345] if with_id else None}], usage=None)


async def complete(request: web.Request) -> web.StreamResponse:
    body = orjson.loads(await request.read())
    tokens = body["max_tokens"]
    usage = {"prompt_tokens": 8, "completion_tokens": tokens, "total_tokens": 8 + tokens}
    if not body.get("stream"):
        await asyncio.sleep((tokens - 1) * TOKEN_EVERY_S)
        choice = {"index": 0, "text": TOKEN_MARK * tokens, "finish_reason": "length"}
        return web.json_response(_HEAD | {"choices": [choice], "usage": usage})
    with_id = bool(body.get("return_token_ids"))
    token, ending = _token(None, with_id=with_id), _token("length", with_id=with_id)
    if body.get("stream_options", {}).get("include_usage"):
        ending += _event(choices=[], usage=usage)
    response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
    clock = asyncio.get_running_loop().time
    with suppress(ConnectionError):
        await response.prepare(request)
        due_at = clock()
        for _ in range(tokens - 1):
            await response.write(token)
            # Lost time is not made up, as tokens sent together would be cheap to relay.
            due_at = max(due_at + TOKEN_EVERY_S, clock() + TOKEN_EVERY_S / 2)
            await asyncio.sleep(due_at - clock())
        await response.write_eof(ending + b"data: [DONE]\n\n")
    return response


async def describe(request: web.Request) -> web.Response:
    return web.json_response({"object": "list", "data": [{"id": MODEL, "object": "model"}]})


if __name__ == "__main__":
    app = web.Application()
    app.router.add_post("/v1/completions", complete)
    app.router.add_get("/v1/models", describe)
    app.router.add_get("/health", describe)
    port, loop = int(sys.argv[1]), uvloop.new_event_loop()
    web.run_app(app, host="127.0.0.1", port=port, backlog=4096, access_log=None, loop=loop)
