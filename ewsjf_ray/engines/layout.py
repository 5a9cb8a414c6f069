"""Settles the `auto` settings of the engines against the cluster's GPUs."""

import logging
import os
from collections.abc import Sequence
from math import floor
from pathlib import Path

from ewsjf_ray.config import EngineSettings
from ewsjf_ray.simulation.profiles import PROFILES, load_profile
from ewsjf_ray.vllm_api.flags import count, gpus_needed, normalize, scheduling_flags, with_defaults

VLLM_MEMORY_SHARE = 0.9

logger = logging.getLogger("ray.serve")


def local_gpus() -> int:
    gpus = len(list(Path("/dev").glob("nvidia[0-9]*")))
    if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        gpus = min(gpus, len([gpu for gpu in visible.split(",") if gpu]))
    return gpus


def settle(
    settings: EngineSettings, node_gpus: Sequence[float], *, quiet: bool = False
) -> EngineSettings:
    """The same settings with nothing left on `auto`. `node_gpus` has an entry for each node."""
    backend = settings.backend
    if backend == "auto":
        backend = "vllm" if any(node_gpus) else "simulated"
    if backend == "simulated" and not quiet:
        logger.warning(
            "The engines are SIMULATED%s: no model runs, and only the name `simulated` is served.",
            ", as the cluster has no GPU" if settings.backend == "auto" else "",
        )

    flags = normalize(settings.vllm_args)
    if backend != "external":
        flags = with_defaults(flags)
    elif settings.autoscaling:
        raise ValueError("engine.autoscaling: external engines are not ours to scale")
    scheduling_flags(flags)
    if backend == "simulated" and str(flags.get("max-model-len")) not in ("auto", "-1"):
        count(flags, "max-model-len")

    gpus = settings.gpus
    if gpus == "auto":
        gpus = gpus_needed(flags) if backend == "vllm" else 0
    if gpus > 1 and gpus != int(gpus):
        raise ValueError("engine.gpus: must be a whole number if it is above 1")
    if backend == "vllm" and 0 < gpus < 1 and "kv-cache-memory-bytes" not in flags:
        # Ray only counts a part of a GPU. Each vLLM would take all of its memory.
        flags = {"gpu-memory-utilization": round(VLLM_MEMORY_SHARE * gpus, 4)} | flags
    if backend == "vllm" and flags.get("distributed-executor-backend") == "ray":
        raise ValueError(
            "engine.vllm_args.distributed-executor-backend: `ray` would ask for the GPUs that the "
            "replica already holds. Leave it out, or run such a server as an external engine"
        )
    replicas = settings.replicas
    if settings.autoscaling and replicas != "auto":
        raise ValueError("engine.replicas: leave it on auto, as engine.autoscaling is set")
    if replicas == "auto":
        replicas = 1 if settings.autoscaling or not gpus else _replicas_that_fit(gpus, node_gpus)

    settled = {"backend": backend, "vllm_args": flags, "gpus": gpus, "replicas": replicas}
    profile = {"profile": _profile(settings.profile)}
    return EngineSettings.model_validate(dict(settings) | settled | profile)


def _replicas_that_fit(gpus: float, node_gpus: Sequence[float]) -> int:
    """A replica cannot span nodes, nor a fraction of a GPU span GPUs."""
    each = (floor(n / gpus) if gpus >= 1 else floor(n) * floor(1 / gpus) for n in node_gpus)
    if replicas := sum(each):
        return replicas
    raise ValueError(
        f"engine.replicas: `auto` found no node with the {gpus:g} GPUs that a replica needs (the "
        f"largest has {max(node_gpus, default=0):g}). Give a number to wait for nodes that are "
        "yet to join, or set `engine.gpus: 0` for vLLM on a CPU"
    )


def _profile(name_or_path: str) -> str:
    try:
        load_profile(name_or_path)
    except (OSError, ValueError) as error:
        raise ValueError(f"engine.profile: {error}") from None
    return name_or_path if name_or_path in PROFILES else str(Path(name_or_path).resolve())
