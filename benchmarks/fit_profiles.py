"""Derives the built-in profiles from public A100 timings, and prints their error.

    python -m benchmarks.fit_profiles FOLDER

FOLDER holds MuxServe's, Splitwise's and DistServe's files; docs/workloads.md names them.
"""

import csv
import json
from collections import defaultdict
from pathlib import Path
from statistics import median

import typer

from ewsjf_ray.simulation.fitting import COEFFICIENTS, Fit, Sample, check_profile, fit_profile
from ewsjf_ray.simulation.profile import Profile
from ewsjf_ray.simulation.profiles import PROFILES, REFERENCE

MAX_STEP_TOKENS = 8192
MAX_SEQUENCES = 256
"""The files also time batches beyond these two, which the engines that we model never run."""


def batch_samples(
    batch: int, length: int, prefill_ms: float, decode_ms: float, generated: float = 0
) -> list[Sample]:
    """One prefill step and one decode step. A time of -1 was not measured."""
    prefill = Sample(prefill_ms / 1e3, 1, batch * length, batch * length**2)
    decode = Sample(decode_ms / 1e3, decoding=batch, context_tokens=batch * (length + generated))
    return [
        sample
        for sample in (prefill, decode)
        if sample.seconds > 0 and sample.prefill_tokens <= MAX_STEP_TOKENS
        if batch <= MAX_SEQUENCES
    ]


def muxserve_samples(folder: Path, model: str, gpus: int) -> list[Sample]:
    batches = json.loads((folder / "muxserve_llama_a100.json").read_text())[model][str(gpus)]["100"]
    return [
        sample
        for batch, lengths in batches.items()
        for length, ms in lengths.items()
        for sample in batch_samples(int(batch), int(length), ms["prefill"], ms["decoding"])
    ]


def splitwise_samples(folder: Path, gpus: int) -> list[Sample]:
    repeats = defaultdict(list)
    with (folder / "splitwise_perf_model.csv").open() as file:
        for row in csv.DictReader(file):
            setup = row["model"], row["hardware"], int(row["tensor_parallel"])
            if setup == ("llama2-70b", "a100-80gb", gpus):
                shape = int(row["batch_size"]), int(row["prompt_size"]), int(row["token_size"])
                repeats[shape].append((float(row["prompt_time"]), float(row["token_time"])))
    samples = []
    for (batch, length, output), times in repeats.items():
        prefill_ms, decode_ms = map(median, zip(*times, strict=True))
        samples += batch_samples(batch, length, prefill_ms, decode_ms, output / 2)
    return samples


def llama31_8b(llama_7b: Profile) -> Profile:
    """Scales the 7B, which has the same depth and width. Parameters are in billions."""
    layers_7b, layers_8b, head_7b, head_8b = 6.48, 6.98, 0.13, 0.53
    weights = (layers_8b + head_8b) / (layers_7b + head_7b)
    seconds_per_flop = llama_7b.prefill_token_s / (2 * layers_7b * 1e9)
    scaled = {
        "step_s": llama_7b.step_s * weights,
        "prefill_token_s": llama_7b.prefill_token_s * layers_8b / layers_7b,
        # Causal attention takes 2 x layers x width operations for each unit of length squared.
        "prefill_token_squared_s": 2 * 32 * 4096 * seconds_per_flop,
        "decode_sequence_s": llama_7b.decode_sequence_s * weights,
        "context_token_s": llama_7b.context_token_s * 8 / 32,  # KV heads
    }
    rounded = {name: float(f"{value:.4g}") for name, value in scaled.items()}
    return PROFILES["llama3.1-8b-a100"].model_copy(update=rounded)


def derive(folder: Path) -> list[Fit]:
    """The 8B has no timings of its own, so its error is that of the 7B fit behind it."""
    # MuxServe stops at 512 tokens, too short to show attention. OPT-13B has the 13B's shapes.
    opt = json.loads((folder / "distserve_profiler-a100-80g.vllm.json").read_text())
    squared = opt["facebook/opt-13b"]["1"]["prefill"][2] / 1e3

    def fit_muxserve(name: str, model: str, gpus: int, squared_s: float) -> Fit:
        samples = muxserve_samples(folder, model, gpus)
        return fit_profile(samples, PROFILES[name], {"prefill_token_squared_s": squared_s})

    seven = fit_muxserve("llama3.1-8b-a100", "llama-7b", 1, squared * (32 * 4096) / (40 * 5120))
    return [
        check_profile(muxserve_samples(folder, "llama-13b", 1), REFERENCE),
        fit_muxserve("llama2-13b-a100", "llama-13b", 1, squared),
        fit_muxserve("llama2-13b-a100-tp4", "llama-13b", 4, squared / 4),
        fit_profile(splitwise_samples(folder, 4), PROFILES["llama2-70b-a100"]),
        seven._replace(profile=llama31_8b(seven.profile)),
    ]


def main(folder: Path) -> None:
    for profile, mean_error, worst_error in derive(folder):
        print(f"{profile.name}: mean error {mean_error:.1%}, worst {worst_error:.1%}")
        for name in COEFFICIENTS:
            print(f"    {name}={getattr(profile, name):.4g},")


if __name__ == "__main__":
    typer.run(main)
