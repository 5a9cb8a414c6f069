"""Kills one of two real vLLM engines in the middle of greedy streams, under `serve run`.

    scripts/setup-cpu-vllm
    python -m benchmarks.resume

It streams from all four APIs with the `openai` and `anthropic` clients, once unbroken and once with
the kill, and fails unless each text and its usage are the same both times.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import pairwise, product

import anthropic
import typer

from benchmarks.output import heading, row
from tests.harness import cpu_vllm, serve_run, wait_until
from tests.harness.application import Application

MODEL = "tiny"
QUESTIONS = (
    "Tell a long story about a cat.",
    "Explain in detail how a rainbow forms.",
    "Describe a day at the seaside.",
)
TOKENS = 48
PIECES_BEFORE_THE_KILL = 4


@dataclass
class Seen:
    """What a client saw of one stream."""

    request_id: str
    pieces: list[str] = field(default_factory=list)
    times: list[float] = field(default_factory=list)
    usage: tuple[int, int] | None = None

    @property
    def headers(self) -> dict[str, str]:
        return {"X-Request-Id": self.request_id}


def chat(app: Application, question: str, seen: Seen) -> Iterator[str]:
    for chunk in app.openai().chat.completions.create(
        messages=[{"role": "user", "content": question}],
        max_tokens=TOKENS,
        stream_options={"include_usage": True},
        **_greedy_stream(seen),
    ):
        if chunk.usage:
            seen.usage = (chunk.usage.prompt_tokens, chunk.usage.completion_tokens)
        yield from (choice.delta.content or "" for choice in chunk.choices)


def completion(app: Application, question: str, seen: Seen) -> Iterator[str]:
    for chunk in app.openai().completions.create(
        prompt=f"{question}\n\nOnce",
        max_tokens=TOKENS,
        stream_options={"include_usage": True},
        **_greedy_stream(seen),
    ):
        if chunk.usage:
            seen.usage = (chunk.usage.prompt_tokens, chunk.usage.completion_tokens)
        yield from (choice.text for choice in chunk.choices)


def response(app: Application, question: str, seen: Seen) -> Iterator[str]:
    for event in app.openai().responses.create(
        input=question, max_output_tokens=TOKENS, **_greedy_stream(seen)
    ):
        if event.type == "response.output_text.delta":
            yield event.delta
        elif event.type == "response.completed":
            seen.usage = (event.response.usage.input_tokens, event.response.usage.output_tokens)


def message(app: Application, question: str, seen: Seen) -> Iterator[str]:
    client = anthropic.Anthropic(base_url=app.url, api_key="none", max_retries=0)
    with client.messages.stream(
        model=MODEL,
        messages=[{"role": "user", "content": question}],
        max_tokens=TOKENS,
        extra_body={"temperature": 0},
        extra_headers=seen.headers,
    ) as stream:
        yield from stream.text_stream
        usage = stream.get_final_message().usage
    # These two depend on what the engine had cached.
    cached = (usage.cache_read_input_tokens or 0) + (usage.cache_creation_input_tokens or 0)
    seen.usage = (usage.input_tokens + cached, usage.output_tokens)


def _greedy_stream(seen: Seen) -> dict[str, object]:
    return {"model": MODEL, "temperature": 0, "stream": True, "extra_headers": seen.headers}


CALLS = list(product((chat, completion, response, message), QUESTIONS))


def stream_all(app: Application, name: str, meanwhile: Callable[[], None]) -> list[Seen]:
    """`meanwhile` is called once every stream is under way."""

    def follow(call: tuple[Callable[..., Iterator[str]], str], seen: Seen) -> None:
        api, question = call
        for piece in api(app, question, seen):
            seen.pieces.append(piece)
            seen.times.append(time.monotonic())

    streams = [Seen(f"{name}-{number}") for number in range(len(CALLS))]
    with ThreadPoolExecutor(len(CALLS)) as pool:
        calls = [pool.submit(follow, call, seen) for call, seen in zip(CALLS, streams, strict=True)]
        wait_until(
            lambda: all(
                call.done() or len(seen.pieces) >= PIECES_BEFORE_THE_KILL
                for call, seen in zip(calls, streams, strict=True)
            ),
            timeout=600,
        )
        meanwhile()
        for call in calls:
            call.result()
    return streams


def main() -> None:
    warnings.filterwarnings("ignore", "deprecated")  # Of the client's completions call.
    if not (engine := cpu_vllm()):
        raise typer.BadParameter("run scripts/setup-cpu-vllm first")
    flags = {"served-model-name": MODEL, "max-model-len": 1024, "max-num-batched-tokens": 512}
    engine |= {"replicas": 2, "vllm_args": flags, "env": {"VLLM_CPU_KVCACHE_SPACE": "1"}}
    with serve_run({"engine": engine}, wait=False) as app:
        app.wait_until_ready(timeout=1000)
        unbroken = stream_all(app, "unbroken", lambda: None)
        servers = {engine_id: app.engine_server(engine_id) for engine_id in app.engine_ids()}

        def kill_the_busier() -> None:
            busier = max(app.status()["engines"], key=lambda engine: engine["in_flight"])
            servers[busier["id"]].kill()

        broken = stream_all(app, "broken", kill_the_busier)
        time.sleep(1)
        records = [app.get(f"/ewsjf/requests/{seen.request_id}").json() for seen in broken]

    heading("One engine killed", "API", "resumed", "same text", "same usage", "longest gap, s")
    is_good = any(record["retries"] for record in records)
    for (api, _), before, after, record in zip(CALLS, unbroken, broken, records, strict=True):
        same_text = "".join(before.pieces) == "".join(after.pieces)
        same_usage = before.usage == after.usage
        gap = max(later - earlier for earlier, later in pairwise(after.times))
        row(api.__name__, bool(record["retries"]), same_text, same_usage, f"{gap:.1f}")
        is_good &= same_text and same_usage
    raise typer.Exit(0 if is_good else 1)


if __name__ == "__main__":
    typer.run(main)
