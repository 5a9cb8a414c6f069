"""What one odd body costs a Router, and its other callers: `python -m benchmarks.sizing [MIB..]`.

Each body is sized in a process of its own, by the Router's pool. Beside it, one caller keeps
sending a short chat, and another an agent's turn of 400 kB. Linux only.
"""

import asyncio
import json
import multiprocessing
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path

from benchmarks.output import heading, row
from ewsjf_ray.config import Settings
from ewsjf_ray.protocol.engine import EngineInfo
from ewsjf_ray.protocol.outcomes import RequestError
from ewsjf_ray.scheduling.capacity import Capacity
from ewsjf_ray.sizing.pool import SizingPool
from ewsjf_ray.vllm_api.routes import Format
from tests.harness import cpu_vllm
from tests.router.word_tokenizer import words, write_model
from tests.sizing.odd_bodies import FORM_TYPE, ODD_BODIES, peak_bytes

MIB = 2**20
SIZES_MIB = (1, 6, 16, 128)
PAUSE_S = 0.05
SETTINGS = Settings()


@cache
def chat_of(word_count: int) -> bytes:
    return json.dumps({"messages": [{"role": "user", "content": words(word_count)}]}).encode()


async def longest_delay(pool: SizingPool, body: bytes, odd_call: asyncio.Task[None]) -> float:
    """From when this caller wanted to send, so a blocked event loop counts too."""
    longest, due = 0.0, time.monotonic()
    while True:
        await asyncio.sleep(due - time.monotonic())
        await pool.size(Format.CHAT, body, "", SETTINGS)
        longest = max(longest, time.monotonic() - due)
        if odd_call.done():
            return longest
        due = time.monotonic() + PAUSE_S


async def cost_of(name: str, size: int, model: str) -> tuple[int, float, float]:
    """Bytes of memory with the body's own, seconds to size it, and another's longest delay."""
    pool = SizingPool({"": SETTINGS}, lambda _: ("", None))
    pool.engine_up("", EngineInfo("e", "", Capacity(2**20), (), 131_072, tokenizer=model))
    while pool.method("") != "exact":
        await asyncio.sleep(0.01)
    others = [chat_of(500), chat_of(80_000)]
    for other in others:
        await pool.size(Format.CHAT, other, "", SETTINGS)
    route, body_of = ODD_BODIES[name]
    body = body_of(size)

    async def send() -> None:
        with suppress(RequestError):
            await pool.size(route, body, FORM_TYPE, SETTINGS)

    peak_bytes()
    before, started = peak_bytes(), time.monotonic()
    odd_call = asyncio.create_task(send())
    delays = asyncio.gather(*(longest_delay(pool, other, odd_call) for other in others))
    await odd_call
    seconds = time.monotonic() - started
    return peak_bytes() - before + len(body), seconds, max(await delays)


def measure(name: str, size: int, model: str) -> tuple[int, float, float]:
    return asyncio.run(cost_of(name, size, model))


def main() -> None:
    sizes = [int(each) for each in sys.argv[1:]] or SIZES_MIB
    with tempfile.TemporaryDirectory() as folder:
        engine = cpu_vllm()
        model = engine["model"] if engine else str(write_model(Path(folder)))
        title = "Memory in times the body / seconds to size it / another caller's longest delay"
        heading(title, "body", *(f"{size} MiB" for size in sizes))
        for name in ODD_BODIES:
            cells = []
            for size in sizes:
                with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as process:
                    memory, seconds, delay = process.submit(
                        measure, name, size * MIB, model
                    ).result()
                cells.append(f"{memory / (size * MIB):.1f} / {seconds:.2f} / {delay:.2f}")
            row(name, *cells)


if __name__ == "__main__":
    main()
