"""Fits the figures in `simulation/hardware/gpus.py` to measured kernel times, with their errors.

    python -m benchmarks.fit_profiles FOLDER

FOLDER holds aiconfigurator's tables for vLLM, in a folder for each GPU; docs/profiles.md has more.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import typer
from scipy.optimize import least_squares

from ewsjf_ray.simulation.hardware.gpus import (
    DECODE_PADDING_TOKENS,
    GPUS,
    HALF_EXPERTS_PICKS,
    PREFILL_PADDING_TILES,
    Gpu,
    Kernel,
)

FOLDERS = {"a100": "a100_sxm", "h100": "h100_sxm", "h200": "h200_sxm", "l40s": "l40s"}
MAX_STEP_TOKENS = 8192
"""The tables also time larger steps and smaller layers than any engine that we model runs."""
HEAD_SIZE = 128
L2_CACHE_BYTES = 96 * 2**20
"""Timed alone, a kernel finds this much in the GPU's cache. In a real step it finds nothing."""
GUESS = Kernel(latency_s=1e-5, bytes_per_s=2e12, flops=3e14)
LOWEST = np.log([0.2, 1e-4, 1e-2])
"""Relative to the guess. No kernel starts in under two microseconds."""


class KernelFit(NamedTuple):
    kernel: Kernel
    mean_error: float


def fit(seconds: pd.Series, predict: Callable[[Kernel], pd.Series]) -> KernelFit:
    """The figures with the least relative error. One that `predict` does not use keeps GUESS's."""

    def kernel_at(logs: np.ndarray) -> Kernel:
        return Kernel(*(float(value) for value in np.exp(logs) * GUESS))

    best = least_squares(
        lambda logs: np.log(predict(kernel_at(logs)) / seconds), np.zeros(3), bounds=(LOWEST, 10)
    )
    kernel = Kernel(*(float(f"{value:.3g}") for value in kernel_at(best.x)))
    return KernelFit(kernel, float(np.abs(predict(kernel) / seconds - 1).mean()))


def fit_roofline(table: pd.DataFrame, read_bytes: pd.Series, operations: pd.Series) -> KernelFit:
    return fit(
        table.latency / 1e3,
        lambda kernel: (
            kernel.latency_s + np.hypot(read_bytes / kernel.bytes_per_s, operations / kernel.flops)
        ),
    )


def fit_matmul(folder: Path, dtype: str, weight_bytes: int) -> KernelFit | None:
    table = pd.read_parquet(folder / "gemm_perf.parquet").query(
        f"gemm_dtype == '{dtype}' and m <= {MAX_STEP_TOKENS}"
        " and 2048 <= n <= 16384 and 2048 <= k <= 16384"
    )
    # Powers of two, which every GPU's table has, so that each range of sizes counts equally.
    table = table[np.log2(table.m) % 1 == 0]
    if table.empty:
        return None
    weights = table.n * table.k
    return fit_roofline(table, weight_bytes * weights, 2 * weights * table.m)


def fit_experts(folder: Path, dtype: str, weight_bytes: float) -> KernelFit | None:
    table = pd.read_parquet(folder / "moe_perf.parquet").query(
        f"moe_dtype == '{dtype}' and num_tokens <= {MAX_STEP_TOKENS} and moe_ep_size == 1"
        " and moe_tp_size <= 8 and inter_size >= 256 * moe_tp_size and distribution != 'balanced'"
    )
    if table.empty:
        return None
    weights = 3 * table.hidden_size * table.inter_size / table.moe_tp_size
    picks = table.num_tokens * table.topk
    experts_read = table.num_experts * picks / (picks + HALF_EXPERTS_PICKS * table.num_experts)
    return fit_roofline(table, weight_bytes * weights * experts_read, 2 * weights * picks)


def fit_attention(folder: Path, gpu: Gpu) -> KernelFit:
    """Prefills give the latency and the arithmetic, and decodes the reading."""
    prefills = _full_attention(folder / "context_attention_perf.parquet")
    prefills = prefills.query(
        f"batch_size * isl <= {2 * MAX_STEP_TOKENS} and (isl >= 256 or batch_size == 1)"
    )
    padded_length = prefills.isl + PREFILL_PADDING_TILES * gpu.tile_queries
    squares = prefills.batch_size * prefills.isl * padded_length
    operations = 2 * HEAD_SIZE * prefills.num_heads * squares
    prefill = fit(prefills.latency / 1e3, lambda k: k.latency_s + operations / k.flops)

    decodes = _full_attention(folder / "generation_attention_perf.parquet")
    token_bytes = 4 * HEAD_SIZE * decodes.num_key_value_heads * decodes.batch_size
    wanted = (token_bytes * decodes.step > L2_CACHE_BYTES) & (decodes.batch_size <= 512)
    read_bytes = (token_bytes * (decodes.step + DECODE_PADDING_TOKENS))[wanted]
    latency_s = prefill.kernel.latency_s
    decode = fit(decodes.latency[wanted] / 1e3, lambda k: latency_s + read_bytes / k.bytes_per_s)
    return KernelFit(
        prefill.kernel._replace(bytes_per_s=decode.kernel.bytes_per_s),
        max(prefill.mean_error, decode.mean_error),
    )


def _full_attention(path: Path) -> pd.DataFrame:
    table = pd.read_parquet(path)
    if "window_size" in table:
        table = table.query("window_size == 0")
    return table.query(
        f"head_dim == {HEAD_SIZE} and kv_cache_dtype == 'bfloat16' and num_heads >= 8"
        " and num_heads <= 8 * num_key_value_heads"
    )


def fit_all_reduce(folder: Path, gpus: int) -> KernelFit:
    """From one token of a small model to a full step of a large one. Sizes count 16-bit values."""
    table = pd.read_parquet(folder / "custom_allreduce_perf.parquet").query(
        f"backend == 'vllm_graph' and num_gpus == {gpus} and 4096 <= message_size <= 2**26"
    )
    sent_bytes = 2 * table.message_size
    return fit(table.latency / 1e3, lambda k: k.latency_s + sent_bytes / k.bytes_per_s)


def fit_gpu(operators: Path, gpu: Gpu) -> dict[str, KernelFit]:
    """By the names of `Gpu`'s fields. A kernel that the tables lack is left out."""
    folder = operators / FOLDERS[gpu.name]
    fits = {
        "matmul": fit_matmul(folder, "bfloat16", weight_bytes=2),
        # The rows for block-wise FP8 include launch times that CUDA graphs remove.
        "matmul_fp8": fit_matmul(folder, "fp8", weight_bytes=1),
        "experts": fit_experts(folder, "bfloat16", weight_bytes=2),
        "experts_fp8": fit_experts(folder, "fp8_block", 1) or fit_experts(folder, "fp8", 1),
        "experts_4bit": fit_experts(folder, "w4a16_mxfp4", weight_bytes=4.25 / 8),
        "attention": fit_attention(folder, gpu),
    }
    fits |= {f"all_reduce_{gpus}": fit_all_reduce(folder, gpus) for gpus in (2, 4, 8)}
    return {name: fitted for name, fitted in fits.items() if fitted}


def main(folder: Path) -> None:
    for gpu in GPUS.values():
        print(gpu.name)
        for field, (kernel, mean_error) in fit_gpu(folder, gpu).items():
            used = kernel[:2] if field.startswith("all_reduce") else kernel
            figures = ", ".join(f"{value:.3g}" for value in used)
            print(f"    {field}: {figures}  mean error {mean_error:.0%}")


if __name__ == "__main__":
    typer.run(main)
