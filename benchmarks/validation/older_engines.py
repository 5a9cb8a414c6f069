"""Checks profiles on several GPUs against the batches that MuxServe and Splitwise timed.

Their engines date from 2023. They are the only whole steps that we have for the A100, and for
tensor parallelism over NVLink.
"""

import json
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from benchmarks.validation.comparison import Comparison
from ewsjf_ray.simulation.profile import Profile
from ewsjf_ray.simulation.profiles import LLAMA_2_13B, LLAMA_2_70B, profile_for

MAX_STEP_TOKENS = 8192
MAX_SEQUENCES = 256
"""The files also time batches beyond these two, which the engines that we model never run."""


def compare_batch(
    profile: Profile, batch: int, length: int, context: float, prefill_ms: float, decode_ms: float
) -> Iterator[Comparison]:
    """A time of -1 was not measured."""
    series, run = f"Engines of 2023, {profile.name}", f"{batch} x {length}"
    if prefill_ms > 0 and batch * length <= MAX_STEP_TOKENS:
        predicted = profile.times.step(batch * length, batch * length**2, 0, 0)
        yield Comparison(series, run, "prefill step", prefill_ms / 1e3, predicted)
    if decode_ms > 0 and batch <= MAX_SEQUENCES:
        predicted = profile.times.decode_step(batch, batch * context)
        yield Comparison(series, run, "decode step", decode_ms / 1e3, predicted)


def compare(folder: Path) -> Iterator[Comparison]:
    muxserve = json.loads((folder / "muxserve_llama_a100.json").read_bytes())["llama-13b"]
    for gpus in (1, 4):
        profile = profile_for(LLAMA_2_13B, "a100", gpus)
        for batch, lengths in muxserve[str(gpus)]["100"].items():
            for length, ms in lengths.items():
                sizes = int(batch), int(length), int(length)
                yield from compare_batch(profile, *sizes, ms["prefill"], ms["decoding"])

    splitwise = pd.read_csv(folder / "splitwise_perf_model.csv")
    for gpu in ("a100", "h100"):
        profile = profile_for(LLAMA_2_70B, gpu, 4)
        rows = splitwise.query(
            f"model == 'llama2-70b' and hardware == '{gpu}-80gb' and tensor_parallel == 4"
        )
        shapes = rows.groupby(["batch_size", "prompt_size", "token_size"])
        for (batch, length, output), ms in (
            shapes[["prompt_time", "token_time"]].median().iterrows()
        ):
            sizes = batch, length, length + output / 2
            yield from compare_batch(profile, *sizes, ms.prompt_time, ms.token_time)
