"""Settles the `auto` settings of the engines against the cluster's GPUs."""

import logging
import os
from collections.abc import Mapping, Sequence
from math import floor
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from ewsjf_ray.config import EngineSettings, ModelSettings, Settings, Slo
from ewsjf_ray.config.engine import GroupSettings
from ewsjf_ray.engines.launch import launch_of
from ewsjf_ray.models import names_of
from ewsjf_ray.protocol.engine import Launch
from ewsjf_ray.simulation.profiles import PROFILES, load_profile, prior_profile
from ewsjf_ray.vllm_api.defaults import with_defaults
from ewsjf_ray.vllm_api.flags import context_length, gpus_needed, normalize, scheduling_flags
from ewsjf_ray.vllm_api.http_flags import cors_options, unseen_by_callers

VLLM_MEMORY_SHARE = 0.9

logger = logging.getLogger("ray.serve")

Engine = TypeVar("Engine", bound=EngineSettings)


class Node(NamedTuple):
    gpus: float
    accelerator_type: str | None = None
    """Empty if Ray gives it none, and None where there is no Ray yet to ask."""


Nodes = Sequence[Node | float]
"""A plain number is a node with that many GPUs of an unknown type."""


def local_gpus() -> int:
    gpus = len(list(Path("/dev").glob("nvidia[0-9]*")))
    if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        gpus = min(gpus, len([gpu for gpu in visible.split(",") if gpu]))
    return gpus


def settle_all(settings: Settings, nodes: Nodes, *, quiet: bool = False) -> Settings:
    if not settings.models:
        engine = settle(settings.engine, nodes, slo=settings.slo, quiet=quiet)
        cors_options([engine.vllm_args])
        return settings.model_copy(update={"engine": engine})
    models: list[ModelSettings] = []
    owners: dict[str, int] = {}
    for number, entry in enumerate(settings.models):
        slo, shares = entry.slo or settings.slo, len(settings.models) > 1
        try:
            models.append(settle(entry, nodes, slo=slo, shares=shares, quiet=quiet))
        except ValueError as error:
            raise ValueError(str(error).replace("engine.", f"models.{number}.")) from None
        for name in names_of(models[-1]):
            if owners.setdefault(name, number) != number:
                raise ValueError(
                    f"models.{number}: the name {name!r} is taken by models.{owners[name]}. "
                    "Give one a served-model-name in its vllm_args"
                )
    cors_options(model.vllm_args for model in models)
    if len(models) > 1 and (gpus := sum(node.gpus for node in _as_nodes(nodes))):
        _check_gpu_sum(models, gpus)
    return settings.model_copy(update={"models": models})


def groups_of(engine: EngineSettings) -> dict[str, EngineSettings]:
    """The settings of each of a model's Engine deployments. Without groups, one has no name."""
    if engine.backend == "external":
        return {}
    return {name: _of_group(engine, group) for name, group in engine.groups.items()} or {"": engine}


def _of_group(engine: EngineSettings, group: GroupSettings) -> EngineSettings:
    own = {
        "groups": {},
        "replicas": group.replicas,
        "autoscaling": group.autoscaling,
        "accelerator_type": group.accelerator_type or engine.accelerator_type,
        "gpus": engine.gpus if group.gpus == "auto" else group.gpus,
        "profile": group.profile or engine.profile,
        "vllm_args": group.defaults | normalize(engine.vllm_args) | normalize(group.vllm_args),
        "env": engine.env | group.env,
    }
    return engine.model_copy(update=own)


def least_replicas(engine: EngineSettings) -> int:
    """Of settled settings."""
    groups = groups_of(engine).values()
    return sum(g.autoscaling.min_replicas if g.autoscaling else int(g.replicas) for g in groups)


def least_gpus(engine: EngineSettings) -> float:
    return sum(least_replicas(group) * float(group.gpus) for group in groups_of(engine).values())


def _check_gpu_sum(models: Sequence[EngineSettings], gpus: float) -> None:
    """A cluster with no GPU at all may be waiting for its nodes, as under KubeRay."""
    if (needed := sum(map(least_gpus, models))) > gpus + 1e-9:
        terms = " + ".join(
            f"{least_replicas(group)} x {group.gpus:g} for {names_of(model)[0]}"
            for model in models
            for group in groups_of(model).values()
            if least_gpus(group)
        )
        raise ValueError(
            f"models: they need {terms} = {needed:g} GPUs, and there are {gpus:g}. "
            "Models with `autoscaling: {min_replicas: 0}` can take turns"
        )


def settle(
    settings: Engine,
    nodes: Nodes,
    *,
    slo: Slo | None = None,
    shares: bool = False,
    quiet: bool = False,
) -> Engine:
    """The same settings with nothing left on `auto`.

    With `shares`, other models need GPUs too, so `replicas: auto` is one and not all that fit.
    """
    cluster = _as_nodes(nodes)
    backend = _backend(settings, cluster)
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
    common = {"backend": backend, "vllm_args": flags, "profile": _profile(settings.profile)}
    base = settings.model_copy(update=common)

    settled: dict[str, Any]
    if backend == "external":
        if settings.autoscaling and settings.backend == "external":
            raise ValueError("engine.autoscaling: external engines are not ours to scale")
        scheduling_flags(flags)
        settled = {"gpus": 0, "replicas": 1, "autoscaling": None, "groups": {}}
    elif not settings.groups:
        settled = _settle_replicas(base, cluster, slo, shares=shares)
    else:
        settled = {"groups": _settle_groups(base, cluster, slo, shares=shares)}
    return type(settings).model_validate(dict(base) | settled)


def relaunched(deployed: EngineSettings, wanted: EngineSettings) -> Launch:
    """How to restart replicas that have settled settings. Raises ValueError if they cannot."""
    wanted = wanted.model_copy(update={"vllm_args": normalize(wanted.vllm_args)})
    _check_flags(wanted.backend, wanted.vllm_args)
    if gpus_needed(wanted.vllm_args) != gpus_needed(deployed.vllm_args):
        raise ValueError("engine.vllm_args: a replica's number of GPUs can be changed only in args")
    if names_of(wanted)[0] != names_of(deployed)[0]:
        raise ValueError("engine.vllm_args: a model's first name can be changed only in args")
    return launch_of(wanted)


def _as_nodes(nodes: Nodes) -> list[Node]:
    return [node if isinstance(node, Node) else Node(node) for node in nodes]


def _backend(settings: EngineSettings, nodes: Sequence[Node]) -> str:
    if settings.backend != "auto":
        return settings.backend
    has_gpus = any(node.gpus for node in nodes)
    wants_replicas = settings.autoscaling or settings.groups or settings.replicas != "auto"
    if settings.urls and not (has_gpus and wants_replicas):
        return "external"
    return "vllm" if has_gpus else "simulated"


def _settle_groups(
    base: EngineSettings, nodes: Sequence[Node], slo: Slo | None, *, shares: bool
) -> dict[str, GroupSettings]:
    groups, merged = {}, groups_of(base)
    types = [own.accelerator_type for own in merged.values()]
    for name, own in merged.items():
        has_own_gpus = None not in types and types.count(own.accelerator_type) == 1
        try:
            profile = _profile(own.profile)
            settled = _settle_replicas(own, nodes, slo, shares=shares or not has_own_gpus)
        except ValueError as error:
            raise ValueError(str(error).replace("engine.", f"engine.groups.{name}.")) from None
        stated = normalize(base.groups[name].vllm_args)
        added = {k: v for k, v in settled["vllm_args"].items() if k not in own.vllm_args}
        settled |= {"vllm_args": stated, "defaults": added, "profile": profile}
        groups[name] = base.groups[name].model_copy(update=settled)
    return groups


def _settle_replicas(
    settings: EngineSettings, nodes: Sequence[Node], slo: Slo | None, *, shares: bool
) -> dict[str, Any]:
    """The keys that settling changes for one Engine deployment."""
    wanted_type = settings.accelerator_type
    _check_flags(settings.backend, settings.vllm_args)
    is_vllm, gpus = settings.backend == "vllm", settings.gpus
    gpu_type = wanted_type or next((node.accelerator_type for node in nodes if node.gpus), None)
    profile = prior_profile(settings, gpu_type)
    flags = with_defaults(settings.vllm_args, profile, slo, settings.model if is_vllm else None)
    if gpus == "auto":
        gpus = gpus_needed(flags) if is_vllm else 0
    if gpus > 1 and gpus != int(gpus):
        raise ValueError("engine.gpus: must be a whole number if it is above 1")
    if is_vllm and 0 < gpus < 1 and "kv-cache-memory-bytes" not in flags:
        # Ray only counts a part of a GPU. Each vLLM would take all of its memory.
        flags = {"gpu-memory-utilization": round(VLLM_MEMORY_SHARE * gpus, 4)} | flags

    replicas, autoscaling = settings.replicas, settings.autoscaling
    if autoscaling and replicas != "auto":
        raise ValueError("engine.replicas: leave it on auto, as engine.autoscaling is set")
    if autoscaling and not autoscaling.max_replicas:
        most = 1
        if gpus:
            most = _replicas_that_fit(gpus, wanted_type, nodes, "autoscaling.max_replicas")
        most = max(most, autoscaling.min_replicas)
        autoscaling = autoscaling.model_copy(update={"max_replicas": most})
    if replicas == "auto":
        takes_all = gpus and not (autoscaling or shares)
        replicas = _replicas_that_fit(gpus, wanted_type, nodes, "replicas") if takes_all else 1
    return {"vllm_args": flags, "gpus": gpus, "replicas": replicas, "autoscaling": autoscaling}


def _check_flags(backend: str, flags: Mapping[str, Any]) -> None:
    scheduling_flags(flags)
    if backend == "simulated":
        context_length(flags)
    if backend == "vllm" and flags.get("distributed-executor-backend") == "ray":
        raise ValueError(
            "engine.vllm_args.distributed-executor-backend: `ray` would ask for the GPUs that the "
            "replica already holds. Leave it out, or run such a server as an external engine"
        )


def _replicas_that_fit(gpus: float, kind: str | None, nodes: Sequence[Node], key: str) -> int:
    """A replica cannot span nodes, nor a fraction of a GPU span GPUs."""
    counts = [node.gpus for node in nodes if not kind or node.accelerator_type in (kind, None)]
    each = (floor(n / gpus) if gpus >= 1 else floor(n) * floor(1 / gpus) for n in counts)
    if replicas := sum(each):
        return replicas
    if kind and not counts:
        kinds = sorted({node.accelerator_type for node in nodes if node.accelerator_type})
        raise ValueError(
            f"engine.accelerator_type: no node has the type {kind}. Ray lists "
            f"{', '.join(kinds) or 'no type'}. Give `{key}` a number to wait for such a node"
        )
    raise ValueError(
        f"engine.{key}: `auto` found no node with the {gpus:g} GPUs that a replica needs (the "
        f"largest has {max(counts, default=0):g}). Give a number to wait for nodes that are "
        "yet to join, or set `engine.gpus: 0` for vLLM on a CPU"
    )


def _profile(name_or_path: str) -> str:
    try:
        load_profile(name_or_path)
    except (OSError, ValueError) as error:
        raise ValueError(f"engine.profile: {error}") from None
    return name_or_path if name_or_path in PROFILES else str(Path(name_or_path).resolve())
