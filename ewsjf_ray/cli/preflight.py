"""The checks of `ewsjf check` on the config and this machine. Those on engines are beside it."""

import os
import shutil
import socket
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from ewsjf_ray.cli.findings import Finding, Verdict, attempt, fault, ok
from ewsjf_ray.cli.preflight_engines import engine_findings
from ewsjf_ray.config import API_KEY_ENV, EngineSettings, Settings, describe, load_settings
from ewsjf_ray.engines.layout import groups_of, least_replicas, local_gpus, settle_all
from ewsjf_ray.models import by_model, overridden
from ewsjf_ray.router.access import Access
from ewsjf_ray.vllm_api.flags import command_line, scheduling_flags
from ewsjf_ray.workloads.transforms import counted

IMPORT_PATHS = ("ewsjf_ray.app:build", "ewsjf_ray.app.build")
SHARED_MEMORY = "/dev/shm"


def findings(config: Mapping[str, Any]) -> Iterator[Finding]:
    from ray.serve.schema import ServeDeploySchema

    try:
        serve = ServeDeploySchema.model_validate(config)
    except ValidationError as error:
        yield fault(describe(error))
        return
    ours = [app for app in serve.applications if app.import_path in IMPORT_PATHS]
    if not ours:
        yield fault(f"applications: none has the import_path {IMPORT_PATHS[0]}")
    host, port = serve.http_options.host or "127.0.0.1", serve.http_options.port
    yield attempt(_port, host, port)

    gpus = local_gpus()
    managed: list[EngineSettings] = []
    for app in ours:
        try:
            settings = settle_all(load_settings(app.args), [gpus], quiet=True)
            for deployment in app.deployments:
                if deployment.name == "Router" and isinstance(deployment.user_config, dict):
                    settings = overridden(settings, deployment.user_config)
        except ValueError as error:
            yield fault(f"{app.name}: {error}")
            continue
        environment = os.environ | (app.runtime_env or {}).get("env_vars", {})
        yield attempt(_keys, settings, host)
        yield attempt(_state_dir, settings.state_dir)
        address = f"http://{host}:{port}{(app.route_prefix or '').rstrip('/')}/v1"
        for number, (name, own) in enumerate(by_model(settings).items()):
            engine, prefix = own.engine, f"models.{number}." if settings.models else "engine."
            for verdict, text in engine_findings(name, engine, environment | engine.env):
                names_a_setting = verdict is not Verdict.OK
                yield Finding(
                    verdict, text.replace("engine.", prefix, 1) if names_a_setting else text
                )
            managed += groups_of(engine).values()
            named = f" as {name}" if name else ""
            yield ok(f"{app.name} will serve {_what_starts(engine)}{named}, at {address}")
    yield from _gpu_findings(managed, gpus)
    yield from _shared_memory_findings(managed)


def _gpu_findings(engines: Sequence[EngineSettings], gpus: int) -> Iterator[Finding]:
    needed = sum(least_replicas(engine) * float(engine.gpus) for engine in engines)
    if needed > gpus + 1e-9:
        yield fault(f"engine.replicas: they need {needed:g} GPUs, and this machine has {gpus}")
    elif needed:
        yield ok(f"the engines take {needed:g} of this machine's {gpus} GPUs")


def _shared_memory_findings(engines: Sequence[EngineSettings]) -> Iterator[Finding]:
    """vLLM keeps an offloaded KV cache in a file of that size under /dev/shm."""
    needed_gib = sum(
        least_replicas(engine) * scheduling_flags(engine.vllm_args).kv_offloading_size
        for engine in engines
        if engine.backend == "vllm" and engine.vllm_args.get("kv-offloading-backend") != "lmcache"
    )
    if not needed_gib:
        return
    free_gib = shutil.disk_usage(SHARED_MEMORY).free / 2**30 if Path(SHARED_MEMORY).exists() else 0
    sizes = f"{needed_gib:g} GiB of {SHARED_MEMORY}, which has {free_gib:.1f} GiB free"
    if needed_gib <= free_gib:
        yield ok(f"the engines' offloaded KV caches take {sizes}")
    else:
        yield fault(
            f"engine.vllm_args.kv-offloading-size: the engines need {sizes}. Lower it, or make "
            "that larger: Docker's --shm-size, or the size limit of the pod's volume there"
        )


def _what_starts(engine: EngineSettings) -> str:
    if engine.backend == "external":
        return counted(len(engine.urls), "external engine")
    if engine.groups:
        return " and ".join(map(_what_starts, groups_of(engine).values()))
    if engine.backend == "simulated":
        return f"{counted(least_replicas(engine), 'SIMULATED engine')}, with no model"
    engines, flags = counted(least_replicas(engine), "vLLM engine"), command_line(engine.vllm_args)
    return f"{engine.model} on {engines} of {engine.gpus:g} GPUs each ({' '.join(flags)})"


def _port(host: str, port: int) -> str:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        socket.create_server((host, port), family=family).close()
    except (OSError, OverflowError) as error:
        cause = str(getattr(error, "strerror", error)).partition(" (")[0]
        raise ValueError(f"http_options: cannot listen on {host}, port {port}: {cause}") from None
    return f"{host}:{port} is free"


def _keys(settings: Settings, host: str) -> str:
    if Access(settings.access).is_open:
        return f"whoever can reach {host} needs no key, as {API_KEY_ENV} is not set"
    return "callers need a key"


def _state_dir(state_dir: str) -> str:
    if "://" in state_dir:
        return f"state goes to {state_dir}, which was not tried"
    path = Path(state_dir).expanduser().absolute()
    nearest = next(folder for folder in (path, *path.parents) if folder.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise ValueError(f"state_dir: cannot write under {nearest}")
    return f"state goes to {path}"
