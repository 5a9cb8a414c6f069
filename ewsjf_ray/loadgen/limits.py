"""Finds out how much a running server holds, and how much it takes in one step."""

import asyncio
from collections.abc import Callable
from math import log2
from statistics import median
from urllib.parse import urlencode

import numpy as np

from ewsjf_ray.loadgen.call import Call
from ewsjf_ray.loadgen.client import Options, Replay
from ewsjf_ray.loadgen.prompts import TEMPLATE_TOKENS
from ewsjf_ray.loadgen.server import Server, json_object
from ewsjf_ray.simulation.profile import Profile
from ewsjf_ray.simulation.profiles import REFERENCE
from ewsjf_ray.vllm_api.readings import parse_reading
from ewsjf_ray.workloads.trace import Trace, TraceRequest

MIN_CONTEXT = 512
ASSUMED_CONTEXT = 4096


async def find_limits(
    server: Server,
    options: Options,
    kv_tokens: int | None = None,
    max_num_batched_tokens: int | None = None,
    max_num_seqs: int = REFERENCE.max_num_seqs,
) -> tuple[Profile, list[str]]:
    """A profile with the server's limits and placeholder coefficients, and what was assumed."""
    notes = []
    if not (context := server.context):
        context = ASSUMED_CONTEXT
        notes.append(f"The server states no context length, so --max-model-len is {context}.")
    if context < MIN_CONTEXT:
        raise ValueError(f"the probes need a context of {MIN_CONTEXT} tokens, not {context}")
    stated_kv_tokens = await _read_kv_tokens(server)
    if not (kv_tokens := kv_tokens or stated_kv_tokens):
        kv_tokens = max(REFERENCE.kv_tokens, context)
        notes.append(f"The server states no KV size, so --kv-tokens is {kv_tokens}.")
    context = min(context, kv_tokens)
    if not max_num_batched_tokens:
        max_num_batched_tokens = await _measure_step_tokens(server, context, options)
        notes.append(
            f"Measured about {max_num_batched_tokens} tokens a step. "
            "If the server has another number, give --max-num-batched-tokens."
        )
    limits = {
        "name": server.model,
        "kv_tokens": kv_tokens,
        "max_model_len": context,
        "max_num_batched_tokens": max_num_batched_tokens,
        "max_num_seqs": max_num_seqs,
    }
    return REFERENCE.model_copy(update=limits), notes


async def _read_kv_tokens(server: Server) -> int | None:
    """From vLLM's metrics, or from a Router that has one engine."""
    status, body = await server.get(f"/ewsjf/status?{urlencode({'model': server.model})}")
    if status == 200 and (engines := json_object(body).get("engines")):
        if len(engines) > 1:
            raise ValueError(
                f"this Router spreads requests over {len(engines)} engines, and a profile is of "
                "one: give an engine's own URL, or serve one replica"
            )
        return int(engines[0]["kv_capacity"])
    status, body = await server.get("/metrics")
    return parse_reading(body.decode(errors="replace")).kv_tokens if status == 200 else None


async def _measure_step_tokens(server: Server, context: int, options: Options) -> int:
    """`max_num_batched_tokens`, to the nearest power of two.

    A decoding request gets one token a step, so its slow tokens count a long prompt's chunks.
    """
    length = min(4096, context)
    while True:
        chunks = await _count_chunks(server, length - TEMPLATE_TOKENS, options)
        if chunks > 1 or length >= min(context, 32_768):
            return 2 ** round(log2(length / chunks))
        length = min(4 * length, context)


async def _count_chunks(server: Server, length: int, options: Options) -> int:
    requests = [
        TraceRequest(0.0, 16, MIN_CONTEXT - 2 * TEMPLATE_TOKENS),
        TraceRequest(0, length, 1),
    ]
    bodies = Replay(Trace(requests), server, options)
    ticks: list[float] = []
    decoding, prefill = Call(0.0, chunk_times=ticks), Call(0.0)
    route = options.form.route
    async with server.session() as session:
        stream = asyncio.create_task(decoding.send(session, server, route, bodies.body(0)))
        try:
            await _until(lambda: len(ticks) >= 16 or stream.done())
            if stream.done():
                decoding.raise_on_failure()
            before = len(ticks)
            await prefill.send(session, server, route, bodies.body(1))
            prefill.raise_on_failure()
            await _until(lambda: stream.done() or ticks[-1] > prefill.finished_at)
        finally:
            stream.cancel()
            await asyncio.wait([stream])
    gaps = np.diff(ticks[before - 1 :])
    if before < 2 or not len(gaps):
        raise ValueError("cannot measure this server's step: give --max-num-batched-tokens")
    # Most of the time goes on chunks, so the gap that spans its midpoint is a typical one.
    chunk_s = np.quantile(gaps, 0.5, weights=gaps, method="inverted_cdf")
    slow = max(2 * median(np.diff(ticks[:before])), chunk_s / 3)
    return max(int((gaps > slow).sum()), 1)


async def _until(condition: Callable[[], bool]) -> None:
    while not condition():
        await asyncio.sleep(0.002)
