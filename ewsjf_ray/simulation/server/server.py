"""The routes of the simulated server."""

import asyncio
import base64
import struct
import time
import zlib
from collections.abc import AsyncIterator
from dataclasses import replace
from http import HTTPStatus
from typing import Any

import orjson
from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from ewsjf_ray.plugin.ewsjf_vllm_guard import (
    KEY_HEADER,
    LIMITS,
    LIMITS_PATH,
    REFUSAL,
    key_matches,
)
from ewsjf_ray.simulation.engine import EngineModel
from ewsjf_ray.simulation.server import block_replies, calls, replies
from ewsjf_ray.simulation.server.calls import MODEL, BadCall, Call, Prompt
from ewsjf_ray.simulation.server.metrics import EngineMetrics
from ewsjf_ray.simulation.server.runner import Generation, Runner
from ewsjf_ray.simulation.server.vocabulary import Vocabulary, words_of

EMBEDDING_DIMENSIONS = 16
MAX_DIMENSIONS = 8192


def _json(body: object, status: int = 200) -> web.Response:
    return web.Response(body=orjson.dumps(body), status=status, content_type="application/json")


class SimulatedServer:
    def __init__(
        self, model: EngineModel, max_model_len: int, key: str | None, names: list[str]
    ) -> None:
        self._names = names
        self._adapters: set[str] = set()
        self._runner = Runner(model)
        self._max_model_len = min(max_model_len, model.cache.capacity)
        self._key = key
        self._started = int(time.time())
        self._vocabulary = Vocabulary()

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
                web.post("/v1/messages/count_tokens", self._count_tokens),
                web.post("/v1/load_lora_adapter", self._change_adapter),
                web.post("/v1/unload_lora_adapter", self._change_adapter),
                web.get("/version", self._version),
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

    async def _read(self, request: web.Request) -> dict[str, Any]:
        body = calls.read_body(await request.read())
        if body.get("model") not in (None, "", MODEL, *self._names, *self._adapters):
            serves = f"This engine serves `{self._names[0]}`."
            raise BadCall(f"The model `{body['model']}` does not exist. {serves}", "model", 404)
        return body

    # Generation

    def _generation(self, body: dict[str, Any], prompts: list[Prompt]) -> Call:
        adapter = body["model"] if body.get("model") in self._adapters else None
        call = calls.generation(body, prompts, self._max_model_len, self._vocabulary)
        return replace(call, model=adapter or self._names[0], adapter=adapter)

    async def _chat(self, request: web.Request) -> web.StreamResponse:
        body = await self._read(request)
        call = self._generation(body, calls.conversation(body))
        return await self._generate(request, replies.Chat(call))

    async def _completions(self, request: web.Request) -> web.StreamResponse:
        body = await self._read(request)
        call = self._generation(body, calls.plain_prompts(body, "prompt"))
        return await self._generate(request, replies.Completion(call))

    async def _responses(self, request: web.Request) -> web.StreamResponse:
        body = await self._read(request)
        call = self._generation(body, calls.conversation(body, "input"))
        return await self._generate(request, block_replies.Response(replace(call, n=1)))

    async def _messages(self, request: web.Request) -> web.StreamResponse:
        body = await self._read(request)
        call = self._generation(body, calls.conversation(body))
        return await self._generate(request, block_replies.Message(replace(call, n=1)))

    async def _generate(self, request: web.Request, reply: replies.Reply) -> web.StreamResponse:
        async with self._runner.generate(reply.call) as generation:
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
                    token = reply.call.script.token(sent[index])
                    sent[index] += 1
                    events.append(reply.token(index, token, last=sent[index] == length))
            if not generation.unfinished:
                reply.cached_tokens = generation.cached_tokens
                return await response.write_eof(b"".join(events) + reply.closing())
            if data := b"".join(events):
                await response.write(data)
            events.clear()

    async def _embeddings(self, request: web.Request) -> web.Response:
        body = await self._read(request)
        prompts = calls.plain_prompts(body, "input")
        calls.check_length(prompts, self._max_model_len, room=1)
        size = calls.whole_number(body, "dimensions") or EMBEDDING_DIMENSIONS
        if size > MAX_DIMENSIONS:
            raise BadCall(f"dimensions must be at most {MAX_DIMENSIONS}.", "dimensions")
        call = Call(prompts, [1] * len(prompts))
        async with self._runner.generate(call) as generation:
            await generation.finished()
        packed = body.get("encoding_format") == "base64"
        data = [
            {"object": "embedding", "index": index, "embedding": _embed(prompt, size, packed)}
            for index, prompt in enumerate(prompts)
        ]
        usage = {"prompt_tokens": call.prompt_tokens, "total_tokens": call.prompt_tokens}
        return _json({"object": "list", "model": self._names[0], "data": data, "usage": usage})

    # Answered at once

    async def _tokenize(self, request: web.Request) -> web.Response:
        body = await self._read(request)
        if "messages" in body:
            words = list(map(str, calls.conversation(body)[0]))
        elif isinstance(body.get("prompt"), str):
            words = words_of(body["prompt"])
        else:
            raise BadCall("prompt must be text.", "prompt")
        tokens = self._vocabulary.encode(words)
        return _json({"count": len(tokens), "max_model_len": self._max_model_len, "tokens": tokens})

    async def _detokenize(self, request: web.Request) -> web.Response:
        tokens = (await self._read(request)).get("tokens")
        if not isinstance(tokens, list) or not all(isinstance(token, int) for token in tokens):
            raise BadCall("tokens must be a list of token ids.", "tokens")
        return _json({"prompt": self._vocabulary.decode(tokens)})

    async def _count_tokens(self, request: web.Request) -> web.Response:
        return _json({"input_tokens": len(calls.conversation(await self._read(request))[0])})

    async def _change_adapter(self, request: web.Request) -> web.Response:
        """An adapter is only a name, which takes one of the `max_loras` slots."""
        name = str(calls.read_body(await request.read()).get("lora_name"))
        loads = request.path == "/v1/load_lora_adapter"
        if loads and name in self._adapters:
            raise BadCall(f"The lora adapter '{name}' has already been loaded.")
        if not loads and name not in self._adapters:
            raise BadCall(f"The lora adapter '{name}' cannot be found.", status=404)
        self._adapters ^= {name}
        done = "added" if loads else "removed"
        return web.Response(text=f"Success: LoRA adapter '{name}' {done} successfully.")

    async def _version(self, _: web.Request) -> web.Response:
        return _json({"version": MODEL})

    async def _models(self, _: web.Request) -> web.Response:
        common = {"object": "model", "created": self._started, "owned_by": "ewsjf-ray"}
        data = [{"id": n, "max_model_len": self._max_model_len, **common} for n in self._names]
        data += [{"id": n, "parent": self._names[0], **common} for n in sorted(self._adapters)]
        return _json({"object": "list", "data": data})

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
