"""Settles the `auto` settings of the engines against the cluster's GPUs."""

import logging
import os
from collections.abc import Sequence
from math import floor
from pathlib import Path
from typing import TypeVar

from ewsjf_ray.config import EngineSettings, ModelSettings, Settings
from ewsjf_ray.models import names_of
from ewsjf_ray.simulation.profiles import PROFILES, load_profile
from ewsjf_ray.vllm_api.flags import count, gpus_needed, normalize, scheduling_flags, with_defaults
from ewsjf_ray.vllm_api.http_flags import cors_options, unseen_by_callers

VLLM_MEMORY_SHARE = 0.9

logger = logging.getLogger("ray.serve")

Engine = TypeVar("Engine", bound=EngineSettings)


def local_gpus() -> int:
    gpus = len(list(Path("/dev").glob("nvidia[0-9]*")))
    if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        gpus = min(gpus, len([gpu for gpu in visible.split(",") if gpu]))
    return gpus


def settle_all(settings: Settings, node_gpus: Sequence[float], *, quiet: bool = False) -> Settings:
    if not settings.models:
        engine = settle(settings.engine, node_gpus, quiet=quiet)
        cors_options([engine.vllm_args])
        return settings.model_copy(update={"engine": engine})
    models: list[ModelSettings] = []
    owners: dict[str, int] = {}
    for number, entry in enumerate(settings.models):
        # Several cannot each take all that fits.
        shares = len(settings.models) > 1 and entry.replicas == "auto" and not entry.autoscaling
        try:
            entry = entry.model_copy(update={"replicas": 1}) if shares else entry
            models.append(settle(entry, node_gpus, quiet=quiet))
        except ValueError as error:
            raise ValueError(str(error).replace("engine.", f"models.{number}.")) from None
        for name in names_of(models[-1]):
            if owners.setdefault(name, number) != number:
                raise ValueError(
                    f"models.{number}: the name {name!r} is taken by models.{owners[name]}. "
                    "Give one a served-model-name in its vllm_args"
                )
    cors_options(model.vllm_args for model in models)
    if len(models) > 1 and any(node_gpus):
        _check_gpu_sum(models, sum(node_gpus))
    return settings.model_copy(update={"models": models})


def least_replicas(engine: EngineSettings) -> int:
    return engine.autoscaling.min_replicas if engine.autoscaling else int(engine.replicas)


def _check_gpu_sum(models: Sequence[EngineSettings], gpus: float) -> None:
    """A cluster with no GPU at all may be waiting for its nodes, as under KubeRay."""
    ours = [model for model in models if model.backend != "external" and model.gpus]
    if (needed := sum(least_replicas(model) * float(model.gpus) for model in ours)) > gpus + 1e-9:
        terms = " + ".join(f"{least_replicas(m)} x {m.gpus:g} for {names_of(m)[0]}" for m in ours)
        raise ValueError(f"models: they need {terms} = {needed:g} GPUs, and there are {gpus:g}")


def settle(settings: Engine, node_gpus: Sequence[float], *, quiet: bool = False) -> Engine:
    """The same settings with nothing left on `auto`. `node_gpus` has an entry for each node."""
    backend = settings.backend
    if backend == "auto":
        backend = "vllm" if any(node_gpus) else "simulated"
    flags = normalize(settings.vllm_args)
    if backend == "simulated" and isinstance(settings, ModelSettings):
        flags.setdefault("served-model-name", [settings.model])
    if backend == "simulated" and not quiet:
        logger.warning(
            "The engines are SIMULATED%s: no model runs, and they serve the name `%s`.",
            ", as the cluster has no GPU" if settings.backend == "auto" else "",
            settings.model if isinstance(settings, ModelSettings) else "simulated",
        )
    for warning in () if quiet else unseen_by_callers(flags):
        logger.warning("%s.", warning)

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
    return type(settings).model_validate(dict(settings) | settled | profile)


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
