"""Fits the step model to LLMServingSim's tables of single steps, and shows what each term gains."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ewsjf_ray.scheduling.step_times import StepTimes
from ewsjf_ray.simulation.fitting import Sample, Work, errors, fit_times
from ewsjf_ray.simulation.profiles import PROFILES

LAYERS = {"Llama-3.1-8B": 32, "Qwen3-32B": 64}
ONCE_A_STEP = ["embedding", "final_layernorm"]
STEPS_OF_EACH_KIND = 400
MAX_CONTEXT_TOKENS = 450_000
"""The tables also time batches that no KV cache on these cards would hold."""

LINEAR = (
    "step_s",
    "prefill_token_s",
    "prefill_token_squared_s",
    "decode_sequence_s",
    "context_token_s",
)
FLOOR = ("weights_s", "dense_token_s")
WHOLE_FORM = (*LINEAR, *FLOOR, "mixed_context_token_s", "serial_token_s")
LEFT_OUT = {
    "whole": (),
    "without the floor": FLOOR,
    "without mixed_context_token_s": ("mixed_context_token_s",),
    "without serial_token_s": ("serial_token_s",),
    "linear": WHOLE_FORM[len(LINEAR) :],
}


class FormError(NamedTuple):
    table: str
    form: str
    decode_error: float
    mixed_error: float


def read_steps(folder: Path) -> tuple[list[Sample], list[Sample]]:
    """Whole steps, added up from the times of their layers: decodes alone, and with a prefill."""
    layers = LAYERS[folder.name.partition("_")[2]]
    dense = pd.read_csv(folder / "dense.csv")
    # A layer has two norms.
    calls = np.where(dense.layer == "layernorm", 2 * layers, layers)
    dense["time_us"] *= np.where(dense.layer.isin(ONCE_A_STEP), 1, calls)
    dense_us = dense.groupby("tokens").time_us.sum()
    sampling_us = pd.read_csv(folder / "per_sequence.csv").groupby("sequences").time_us.sum()

    table = pd.read_csv(folder / "attention.csv")
    table["context"] = table.n_decode * table.kv_decode
    table["tokens"] = table.prefill_chunk + table.n_decode
    table = table.query(f"context <= {MAX_CONTEXT_TOKENS} and tokens <= {dense_us.index.max()}")
    microseconds = (
        layers * table.time_us
        + np.interp(table.tokens, dense_us.index, dense_us)
        + np.interp(table.n_decode + (table.prefill_chunk > 0), sampling_us.index, sampling_us)
    )
    squares = (table.kv_prefill + table.prefill_chunk) ** 2 - table.kv_prefill**2
    works = map(Work, table.prefill_chunk, squares, table.n_decode, table.context)
    samples = [Sample(us / 1e6, [work]) for us, work in zip(microseconds, works, strict=True)]
    return (
        [sample for sample in samples if not sample.steps[0].prefill_tokens],
        [sample for sample in samples if sample.steps[0].prefill_tokens],
    )


def fit_form(decodes: list[Sample], mixed: list[Sample], terms: tuple[str, ...]) -> StepTimes:
    """Both kinds count equally: the tables hold few decodes alone, and engines run many."""
    random = np.random.default_rng(0)
    samples = [
        kind[index]
        for kind in (decodes, mixed)
        for index in np.resize(random.permutation(len(kind)), STEPS_OF_EACH_KIND)
    ]
    guess = PROFILES["llama3.1-8b-a100"].times
    start = replace(guess.scaled(0), **{term: getattr(guess, term) for term in terms})
    return fit_times(samples, start, terms)


def compare_forms(tables: Path) -> Iterator[FormError]:
    for folder in sorted(tables.iterdir()):
        decodes, mixed = read_steps(folder)
        for form, left_out in LEFT_OUT.items():
            terms = tuple(term for term in WHOLE_FORM if term not in left_out)
            times = fit_form(decodes, mixed, terms)
            decode_error, mixed_error = (
                float(np.abs(errors(times, kind)).mean()) for kind in (decodes, mixed)
            )
            yield FormError(folder.name, form, decode_error, mixed_error)
