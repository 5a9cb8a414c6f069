"""Replays LLMServingSim's overloaded runs on RTX cards, with step times from each card's tables."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.validation import steps
from benchmarks.validation.comparison import Comparison
from ewsjf_ray.simulation.hardware.derive import read_shape
from ewsjf_ray.simulation.hardware.estimate import all_reduces, host_times
from ewsjf_ray.simulation.hardware.gpus import GPUS
from ewsjf_ray.simulation.profile import Profile
from ewsjf_ray.simulation.setup import Setup
from ewsjf_ray.simulation.simulator import simulate
from ewsjf_ray.workloads.trace import Trace, TraceRequest

SERIES = "RTX cards, overloaded"
AMPLE_KV_TOKENS = 450_000
"""The 96 GB cards record no size, and their 128 sequences need well under this."""


def profile_of(meta: dict[str, Any], tables: Path, models: Path) -> Profile:
    flags = meta["engine_kwargs"]
    times = steps.fit_form(*steps.read_steps(tables), steps.WHOLE_FORM)
    beside_tables = [host_times(async_scheduling=True)]
    if (gpus := flags["tensor_parallel_size"]) > 1:
        # The tables leave out the link. The L40S is the one measured card that also has only PCIe.
        shape = read_shape(str(models / meta["model"].partition("/")[2]))
        beside_tables.append(all_reduces(shape, GPUS["l40s"], gpus))
    for terms in beside_tables:
        times = replace(times, **{term: getattr(times, term) + terms[term] for term in terms})
    kv_tokens = meta.get("kv_cache", {}).get("num_kv_tokens", AMPLE_KV_TOKENS)
    return Profile(
        name=tables.name,
        times=times,
        kv_tokens=kv_tokens,
        max_model_len=kv_tokens,
        max_num_batched_tokens=flags["max_num_batched_tokens"],
        max_num_seqs=flags["max_num_seqs"],
        async_scheduling=True,
    )


def replay(folder: Path, profile: Profile) -> list[Comparison]:
    """The times are taken inside the engine, so they hold no front end."""
    rows = pd.DataFrame(map(json.loads, (folder / "requests.jsonl").read_text().splitlines()))
    rows = rows.sort_values("queued_ts")
    arrivals = rows.queued_ts - rows.queued_ts.min()
    trace = Trace(list(map(TraceRequest, arrivals, rows.input_toks, rows.output_toks)), 16)
    timings = simulate(trace, Setup(profile, engines=1, ordering=None)).timings
    ttft_s = rows.first_token_ts - rows.queued_ts
    token_s = (rows.last_token_ts - rows.first_token_ts) / (rows.output_toks - 1)
    name = folder.name.replace("_", ", ")
    return [
        Comparison(SERIES, name, "mean TTFT", ttft_s.mean(), timings.ttft.mean()),
        Comparison(SERIES, name, "time per token", token_s.mean(), timings.time_per_token.mean()),
    ]


def compare(data: Path) -> list[Comparison]:
    comparisons = []
    for folder in sorted((data / "gpu/runs").glob("RTX*")):
        meta = json.loads((folder / "meta.json").read_bytes())
        profile = profile_of(meta, data / "gpu/mixed_steps" / folder.name, data / "models")
        comparisons += replay(folder, profile)
    return comparisons
