"""What the largest batch costs each process and the other calls, under `serve run`.

    python -m benchmarks.batch_footprint

A file of 50,000 lines and 200 MB goes through the `openai` client to a mock engine, which answers
far more lines a second than a GPU would. Meanwhile another process times small streamed calls.
"""

import json
import multiprocessing
import random
import tempfile
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from pathlib import Path
from sys import executable
from typing import Annotated

import numpy as np
import psutil
import requests
import typer

from benchmarks.mock_engine import MODEL, TOKEN_EVERY_S
from benchmarks.output import heading, row
from benchmarks.relay import listening
from ewsjf_ray.batches.records import ENDED
from ewsjf_ray.config.batches import MAX_LINES
from ewsjf_ray.scheduling.step_times import StepTimes
from ewsjf_ray.simulation.profile import Profile
from tests.harness import Application, serve_run

FILE_BYTES = 200_000_000
ROUTE = "/v1/completions"
ALONE_S = 8.0
MB = 1e6


def write_batch(path: Path) -> None:
    rng = random.Random(0)
    documents = [rng.randbytes(1750).hex(" ", 4) for _ in range(MAX_LINES // 10)]
    with path.open("w") as file:
        for number in range(MAX_LINES):
            prompt = f"{rng.choice(documents)[:3850]} Question {number}?"
            body = {"model": MODEL, "prompt": prompt, "max_tokens": 25}
            line = {"custom_id": str(number), "method": "POST", "url": ROUTE, "body": body}
            file.write(json.dumps(line).ljust(FILE_BYTES // MAX_LINES - 1) + "\n")


def mock_settings(url: str, folder: Path) -> dict[str, object]:
    """With a profile that is true of the mock, so that the scheduler keeps it full."""
    times = StepTimes(
        step_s=TOKEN_EVERY_S,
        prefill_token_s=1e-8,
        prefill_token_squared_s=0,
        decode_sequence_s=0,
        context_token_s=0,
    )
    limits = {"kv_tokens": 10**7, "max_model_len": 8192, "max_num_batched_tokens": 2**18}
    path = folder / "profile.json"
    path.write_text(Profile(name=MODEL, times=times, **limits).model_dump_json())
    return {"backend": "external", "urls": [url], "profile": str(path), "vllm_args": {}}


def time_calls(url: str, parent: Connection) -> None:
    """Until it is told to stop. Then it sends when each call began, and how long it took."""
    body = {"model": MODEL, "prompt": "Hello", "max_tokens": 1, "stream": True}
    calls = []
    with requests.Session() as session:
        while not parent.poll(0.01):
            began_at = time.monotonic()
            session.post(url + ROUTE, json=body, timeout=60).raise_for_status()
            calls.append((began_at, time.monotonic() - began_at))
    parent.send(calls)


@contextmanager
def peak_memory(app: Application) -> Iterator[dict[str, tuple[int, int]]]:
    """Gives, by process, its resident bytes at the start and at most. One that is new had none."""
    names = {app.replicas(name)[0]["pid"]: name for name in ("Router", "QueueManager")}
    before = {process: process.memory_info().rss for process in app.ray.head.family()}
    manager = next(process for process in before if names.get(process.pid) == "QueueManager")
    peaks: defaultdict[psutil.Process, int] = defaultdict(int)
    stop, found = threading.Event(), {}

    def watch() -> None:
        watched = list(before)
        while not stop.wait(0.1):
            if len(watched) == len(before):
                watched += [child for child in manager.children() if child not in before]
            for process in watched:
                with suppress(psutil.Error):
                    peaks[process] = max(peaks[process], process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield found
    finally:
        stop.set()
        watcher.join()
    for process in sorted(peaks, key=lambda each: peaks[each] - before.get(each, 0)):
        other = "any other, at most" if process in before else "batch worker"
        found[names.get(process.pid, other)] = (before.get(process, 0), peaks[process])


def run_batch(app: Application, path: Path, seconds: float) -> dict[str, float]:
    """Returns when each phase began."""
    client, began = app.openai(), {}
    began["upload"] = time.monotonic()
    with path.open("rb") as content:
        file = client.files.create(file=content, purpose="batch")
    began["check and order"] = time.monotonic()
    batch = client.batches.create(input_file_id=file.id, endpoint=ROUTE, completion_window="24h")
    while batch.status not in ENDED:
        time.sleep(0.2)
        batch = client.batches.retrieve(batch.id)
        if batch.status == "in_progress":
            if time.monotonic() > began.setdefault("run", time.monotonic()) + seconds:
                client.batches.cancel(batch.id)
        elif "run" in began:
            began.setdefault("publish and download", time.monotonic())
    results = 0
    for file_id in filter(None, (file.id, batch.output_file_id, batch.error_file_id)):
        with client.files.with_streaming_response.content(file_id) as reply:
            lines = sum(chunk.count(b"\n") for chunk in reply.iter_bytes())
        results += lines if file_id != file.id else 0
    print(f"The batch is {batch.status}: {batch.request_counts}, with {results:,} results.")
    return began


def main(
    seconds: Annotated[float, typer.Option(help="Cancel the batch once it has run so long.")] = 1e9,
) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_batch(path := folder / "batch.jsonl")
        with (
            listening(folder, executable, "-m", "benchmarks.mock_engine") as engine,
            serve_run({"engine": mock_settings(engine.url, folder)}) as app,
        ):
            ours, theirs = multiprocessing.Pipe()
            context = multiprocessing.get_context("spawn")
            context.Process(target=time_calls, args=(app.url, theirs), daemon=True).start()
            time.sleep(ALONE_S)
            began = {"no batch, before": time.monotonic()}
            time.sleep(ALONE_S)
            with peak_memory(app) as memory:
                began |= run_batch(app, path, seconds)
            began["no batch, after"] = time.monotonic()
            time.sleep(ALONE_S)
            ours.send("stop")
            calls = np.array(ours.recv())

    heading("Resident memory, MB", "process", "before", "peak", "added")
    for process, (before, peak) in memory.items():
        row(process, *(round(size / MB) for size in (before, peak, peak - before)))
    heading("Other calls, ms", "phase", "seconds", "calls", "median", "p99", "longest")
    ends = [*list(began.values())[1:], calls[-1, 0]]
    for (phase, start), end in zip(began.items(), ends, strict=True):
        taken = 1000 * calls[(start <= calls[:, 0]) & (calls[:, 0] < end), 1]
        figures = np.percentile(taken, [50, 99, 100]) if len(taken) else []
        row(phase, f"{end - start:.1f}", len(taken), *(f"{each:.1f}" for each in figures))


if __name__ == "__main__":
    typer.run(main)
