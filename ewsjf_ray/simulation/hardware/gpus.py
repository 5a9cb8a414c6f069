"""The GPUs that a profile can be worked out for, and the speed of vLLM's kernels on each.

`python -m benchmarks.fit_profiles` fits these figures to measured kernel times.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

GIB = 2**30

HALF_EXPERTS_PICKS = 1.0
"""Half of the experts are read when a step's tokens have picked each this often, on average."""
PREFILL_PADDING_TILES = 12
DECODE_PADDING_TOKENS = 64
"""Attention takes as long as if each prompt, and each decode's context, were this much longer."""


class Kernel(NamedTuple):
    """It takes its latency, and about the longer of the times to read and to compute."""

    latency_s: float
    bytes_per_s: float
    flops: float


class Link(NamedTuple):
    latency_s: float
    bytes_per_s: float


@dataclass(frozen=True, slots=True, kw_only=True)
class Gpu:
    name: str
    memory_bytes: float
    """What CUDA reports, which is a little less than the name says."""
    multiprocessors: int
    flash_attention: int
    """The version that vLLM runs here."""
    max_num_batched_tokens: int
    max_num_seqs: int
    """These two are vLLM's defaults on this GPU."""
    has_measured_runs: bool = False
    """Whether its profiles have been checked against whole runs of vLLM."""

    matmul: Kernel
    matmul_fp8: Kernel | None = None
    experts: Kernel
    experts_fp8: Kernel | None = None
    experts_4bit: Kernel | None = None
    attention: Kernel
    all_reduce: Mapping[int, Link]
    """By the number of GPUs."""

    @property
    def tile_queries(self) -> int:
        """How many queries attention computes together."""
        return 64 if self.flash_attention == 2 else 128

    @property
    def pads_decodes(self) -> bool:
        """Whether each head of a decode takes a whole tile, in a step that has a prefill."""
        return self.flash_attention == 2


_ALL = (
    Gpu(
        name="a100",
        memory_bytes=79.2 * GIB,
        multiprocessors=108,
        flash_attention=2,
        max_num_batched_tokens=2048,
        max_num_seqs=256,
        matmul=Kernel(latency_s=6.75e-6, bytes_per_s=1.54e12, flops=2.51e14),
        experts=Kernel(latency_s=1.97e-5, bytes_per_s=1.36e12, flops=1.09e14),
        attention=Kernel(latency_s=1.15e-5, bytes_per_s=1.47e12, flops=1.78e14),
        all_reduce={2: Link(5e-6, 1.6e11), 4: Link(6.25e-6, 1.06e11), 8: Link(8.04e-6, 9.21e10)},
    ),
    Gpu(
        name="h100",
        memory_bytes=79.2 * GIB,
        multiprocessors=132,
        flash_attention=3,
        max_num_batched_tokens=8192,
        max_num_seqs=1024,
        has_measured_runs=True,
        matmul=Kernel(latency_s=3.79e-6, bytes_per_s=2.96e12, flops=8.35e14),
        matmul_fp8=Kernel(latency_s=6.97e-6, bytes_per_s=2.83e12, flops=1.04e15),
        experts=Kernel(latency_s=3.06e-5, bytes_per_s=2.86e12, flops=4.15e14),
        experts_fp8=Kernel(latency_s=4.11e-5, bytes_per_s=2.67e12, flops=4.28e14),
        experts_4bit=Kernel(latency_s=3.74e-5, bytes_per_s=2e12, flops=2.7e14),
        attention=Kernel(latency_s=1.3e-5, bytes_per_s=2.99e12, flops=6.77e14),
        all_reduce={2: Link(4.24e-6, 2.37e11), 4: Link(5.24e-6, 1.8e11), 8: Link(6.48e-6, 1.88e11)},
    ),
    Gpu(
        name="h200",
        memory_bytes=139.8 * GIB,
        multiprocessors=132,
        flash_attention=3,
        max_num_batched_tokens=8192,
        max_num_seqs=1024,
        matmul=Kernel(latency_s=4.08e-6, bytes_per_s=4.14e12, flops=8.34e14),
        matmul_fp8=Kernel(latency_s=7.45e-6, bytes_per_s=3.86e12, flops=1.12e15),
        experts=Kernel(latency_s=3.21e-5, bytes_per_s=4.06e12, flops=4.42e14),
        experts_fp8=Kernel(latency_s=4.16e-5, bytes_per_s=3.62e12, flops=4.21e14),
        experts_4bit=Kernel(latency_s=3.6e-5, bytes_per_s=2.05e12, flops=2.7e14),
        attention=Kernel(latency_s=1.28e-5, bytes_per_s=4.04e12, flops=6.99e14),
        all_reduce={
            2: Link(4.42e-6, 2.49e11),
            4: Link(5.21e-6, 1.88e11),
            8: Link(6.41e-6, 2.02e11),
        },
    ),
    Gpu(
        name="l40s",
        memory_bytes=44.4 * GIB,
        multiprocessors=142,
        flash_attention=2,
        max_num_batched_tokens=2048,
        max_num_seqs=256,
        matmul=Kernel(latency_s=2e-6, bytes_per_s=7.03e11, flops=2.3e14),
        matmul_fp8=Kernel(latency_s=2e-6, bytes_per_s=6.74e11, flops=3.21e14),
        experts=Kernel(latency_s=2e-6, bytes_per_s=6.68e11, flops=1.53e14),
        experts_fp8=Kernel(latency_s=2e-6, bytes_per_s=6.42e11, flops=2.42e14),
        experts_4bit=Kernel(latency_s=6.17e-6, bytes_per_s=6.13e11, flops=1.35e14),
        attention=Kernel(latency_s=7.18e-6, bytes_per_s=6.92e11, flops=2.01e14),
        all_reduce={2: Link(5.42e-6, 1.91e10), 4: Link(1.14e-5, 2.56e9), 8: Link(1.75e-5, 1.19e9)},
    ),
)
GPUS = {gpu.name: gpu for gpu in _ALL}
"""The 80 GB A100, and the SXM form of all but the L40S."""


def find_gpu(name: str) -> Gpu:
    """Raises ValueError for one that has no figures."""
    if gpu := GPUS.get(name.strip().lower()):
        return gpu
    raise ValueError(
        f"no figures for the GPU {name!r}: choose one of {', '.join(GPUS)}, "
        "or measure a running engine with `ewsjf calibrate`"
    )
