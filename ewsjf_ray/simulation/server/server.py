"""The routes of the simulated server."""

import asyncio
import base64
import struct
import time
import zlib
from collections.abc import AsyncIterator
from dataclasses import replace
from http import HTTPStatus

import orjson
from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from ewsjf_ray.engines.plugin.ewsjf_vllm_guard import (
    KEY_HEADER,
    LIMITS,
    LIMITS_PATH,
    REFUSAL,
    key_matches,
)
from ewsjf_ray.simulation.engine import EngineModel
from ewsjf_ray.simulation.server import calls, replies
from ewsjf_ray.simulation.server.calls import MODEL, BadCall, Call, Prompt
from ewsjf_ray.simulation.server.metrics import EngineMetrics
from ewsjf_ray.simulation.server.runner import Generation, Runner

EMBEDDING_DIMENSIONS = 16
MAX_DIMENSIONS = 8192
MAX_VOCABULARY = 1_000_000


def _json(body: object, status: int = 200) -> web.Response:
    return web.Response(body=orjson.dumps(body), status=status, content_type="application/json")


class SimulatedServer:
    def __init__(self, model: EngineModel, max_model_len: int, key: str | None = None) -> None:
        self._runner = Runner(model)
        self._max_model_len = min(max_model_len, model.cache.capacity)
        self._key = key
        self._started = int(time.time())
        self._words: dict[int, str] = {}

    def app(self) -> web.Application:
        """Run it with `handler_cancellation`, so that a hang-up aborts its sequences."""
        app = web.Application(middlewares=[self._guard], client_max_size=0)
        app.cleanup_ctx.append(self._stepping)
        app.add_routes(
            [
                web.post("/v1/chat/completions", self._chat),
                web.post("/v1/completions", self._completions),
                web.post("/v1/responses", self._responses),
                web.post("/v1/messages", self._messages),
                web.post("/v1/embeddings", self._embeddings),
                web.post("/tokenize", self._tokenize),
                web.post("/detokenize", self._detokenize),
                web.get("/v1/models", self._models),
                web.get("/health", self._health),
                web.get("/metrics", self._metrics),
                web.get(LIMITS_PATH, self._limits),
            ]
        )
        return app

    async def _stepping(self, _: web.Application) -> AsyncIterator[None]:
        self._steps = asyncio.create_task(self._runner.run())
        yield
        self._steps.cancel()

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if self._key and not key_matches(request.headers.get(KEY_HEADER, ""), self._key):
            return _json(REFUSAL, 401)
        try:
            return await handler(request)
        except BadCall as fault:
            kind = HTTPStatus(fault.status).phrase.replace(" ", "") + "Error"
            error = {"message": str(fault), "type": kind, "param": fault.param, "code": None}
            return _json({"error": error}, fault.status)

    # Generation

    async def _chat(self, request: web.Request) -> web.StreamResponse:
        body = calls.read_body(await request.read())
        call = calls.generation(body, calls.conversation(body), self._max_model_len)
        return await self._generate(request, replies.Chat(call))

    async def _completions(self, request: web.Request) -> web.StreamResponse:
        body = calls.read_body(await request.read())
        call = calls.generation(body, calls.plain_prompts(body, "prompt"), self._max_model_len)
        return await self._generate(request, replies.Completion(call))

    async def _responses(self, request: web.Request) -> web.StreamResponse:
        body = calls.read_body(await request.read())
        call = calls.generation(body, calls.conversation(body, "input"), self._max_model_len)
        return await self._generate(request, replies.Response(replace(call, n=1)))

    async def _messages(self, request: web.Request) -> web.StreamResponse:
        body = calls.read_body(await request.read())
        call = calls.generation(body, calls.conversation(body), self._max_model_len)
        return await self._generate(request, replies.Message(replace(call, n=1)))

    async def _generate(self, request: web.Request, reply: replies.Reply) -> web.StreamResponse:
        with self._runner.generate(reply.call) as generation:
            if not reply.call.stream:
                await generation.finished()
                reply.cached_tokens = generation.cached_tokens
                return _json(reply.whole())
            response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
            try:
                await response.prepare(request)
                await self._stream(response, reply, generation)
            except ConnectionError:
                pass
            return response

    async def _stream(
        self, response: web.StreamResponse, reply: replies.Reply, generation: Generation
    ) -> None:
        sent = [0] * len(generation.sequences)
        events = [reply.opening()]
        while True:
            await generation.advanced.wait()
            generation.advanced.clear()
            for index, produced in enumerate(generation.produced):
                length = generation.sequences[index].output_tokens
                while sent[index] < produced:
                    sent[index] += 1
                    events.append(reply.token(index, last=sent[index] == length))
            if not generation.unfinished:
                reply.cached_tokens = generation.cached_tokens
                return await response.write_eof(b"".join(events) + reply.closing())
            await response.write(b"".join(events))
            events.clear()

    async def _embeddings(self, request: web.Request) -> web.Response:
        body = calls.read_body(await request.read())
        prompts = calls.plain_prompts(body, "input")
        calls.check_length(prompts, self._max_model_len, room=1)
        size = calls.whole_number(body, "dimensions") or EMBEDDING_DIMENSIONS
        if size > MAX_DIMENSIONS:
            raise BadCall(f"dimensions must be at most {MAX_DIMENSIONS}.", "dimensions")
        call = Call(prompts, [1] * len(prompts))
        with self._runner.generate(call) as generation:
            await generation.finished()
        packed = body.get("encoding_format") == "base64"
        data = [
            {"object": "embedding", "index": index, "embedding": _embed(prompt, size, packed)}
            for index, prompt in enumerate(prompts)
        ]
        usage = {"prompt_tokens": call.prompt_tokens, "total_tokens": call.prompt_tokens}
        return _json({"object": "list", "model": MODEL, "data": data, "usage": usage})

    # Answered at once

    async def _tokenize(self, request: web.Request) -> web.Response:
        body = calls.read_body(await request.read())
        if "messages" in body:
            words = list(map(str, calls.conversation(body)[0]))
        elif isinstance(body.get("prompt"), str):
            words = body["prompt"].split()
        else:
            raise BadCall("prompt must be text.", "prompt")
        tokens = [zlib.crc32(word.encode()) >> 1 for word in words]
        if len(self._words) > MAX_VOCABULARY:
            self._words.clear()
        self._words.update(zip(tokens, words, strict=True))
        return _json({"count": len(tokens), "max_model_len": self._max_model_len, "tokens": tokens})

    async def _detokenize(self, request: web.Request) -> web.Response:
        """Only this server's own `/tokenize` has given an id a word."""
        tokens = calls.read_body(await request.read()).get("tokens")
        if not isinstance(tokens, list) or not all(isinstance(token, int) for token in tokens):
            raise BadCall("tokens must be a list of token ids.", "tokens")
        return _json({"prompt": " ".join(self._words.get(token, f"<{token}>") for token in tokens)})

    async def _models(self, _: web.Request) -> web.Response:
        model = {"id": MODEL, "object": "model", "created": self._started, "owned_by": "ewsjf-ray"}
        return _json({"object": "list", "data": [model | {"max_model_len": self._max_model_len}]})

    async def _health(self, _: web.Request) -> web.Response:
        return web.Response(status=503 if self._steps.done() else 200)

    async def _metrics(self, _: web.Request) -> web.Response:
        text = generate_latest(EngineMetrics(self._runner))
        return web.Response(body=text, headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def _limits(self, _: web.Request) -> web.Response:
        capacity = self._runner.model.capacity
        return _json({name: getattr(capacity, name) for name in LIMITS})


def _embed(prompt: Prompt, size: int, packed: bool) -> list[float] | str:
    """A unit vector on an axis that the prompt picks."""
    vector = [0.0] * size
    vector[zlib.crc32(orjson.dumps(prompt)) % size] = 1.0
    return base64.b64encode(struct.pack(f"<{size}f", *vector)).decode() if packed else vector
