"""The command and the environment of an engine's server."""

import json
import logging
import os
import shutil
import sys
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import psutil

from ewsjf_ray.config import MIB, EngineSettings
from ewsjf_ray.plugin import ewsjf_vllm_guard as guard
from ewsjf_ray.protocol.engine import Launch
from ewsjf_ray.vllm_api.flags import (
    command_line,
    context_length,
    count,
    gpus_needed,
    normalize,
    scheduling_flags,
)

_GUARD = "ewsjf_vllm_guard.Guard"
# VLLM_API_KEY would lock the Router out; the guard takes its place.
_WITHHELD = ("RAY_AUTH_TOKEN", "RAY_AUTH_TOKEN_PATH", "RAY_REDIS_PASSWORD", "VLLM_API_KEY")
_PROBED_PATHS = "/health,/metrics,/v1/models"
_RUNTIME_LORA = "VLLM_ALLOW_RUNTIME_LORA_UPDATING"
SHARED_MEMORY = "/dev/shm"
MIN_SHARED_MEMORY = 1024 * MIB

logger = logging.getLogger("ray.serve")


def launch_of(settings: EngineSettings) -> Launch:
    return Launch(
        backend=settings.backend,
        gpus=0.0 if settings.gpus == "auto" else settings.gpus,
        model=settings.model,
        # Launches are compared after they have travelled as JSON, and YAML has more types.
        vllm_args=json.loads(json.dumps(settings.vllm_args, default=str)),
        command=settings.command,
        env=settings.env,
    )


def with_launch(settings: EngineSettings, launch: Launch) -> EngineSettings:
    return settings.model_copy(update=asdict(launch))


def check_shared_memory(settings: EngineSettings) -> None:
    """Raises OSError if the offloaded KV cache cannot fit, and warns if workers may lack room."""
    if settings.backend != "vllm" or not os.path.isdir(SHARED_MEMORY):
        return
    flags, free = normalize(settings.vllm_args), shutil.disk_usage(SHARED_MEMORY).free
    is_native = flags.get("kv-offloading-backend") in (None, "native")
    offloaded_gib = scheduling_flags(flags).kv_offloading_size if is_native else 0
    remedy = "Give the container more: Docker's --shm-size, or a larger volume on Kubernetes"
    if offloaded_gib * 1024 * MIB > free:
        raise OSError(
            f"kv-offloading-size keeps {offloaded_gib:g} GiB in {SHARED_MEMORY}, which has "
            f"{free / 1024 / MIB:.1f} GiB free. {remedy}"
        )
    if gpus_needed(flags) > 1 and free < MIN_SHARED_MEMORY:
        logger.warning(
            "vLLM's workers talk through %s, which has only %d MiB free. %s.",
            SHARED_MEMORY,
            free // MIB,
            remedy,
        )


def server_command(settings: EngineSettings, host: str, port: int) -> list[str]:
    flags = normalize(settings.vllm_args)
    address = ["--host", host, "--port", str(port)]
    if settings.backend == "simulated":
        honoured = normalize(asdict(scheduling_flags(flags))) | {"profile": settings.profile}
        honoured["max-model-len"] = context_length(flags)
        honoured["served-model-name"] = flags.get("served-model-name")
        module = [sys.executable, "-m", "ewsjf_ray.engines.simulated"]
        return [*module, *command_line(honoured), *address]

    program, *words = settings.command or ["vllm", "serve", "{model}"]
    words = [word.replace("{model}", settings.model) for word in words]
    flags = {"disable-access-log-for-endpoints": _PROBED_PATHS} | flags
    if _loads_adapters(flags) and (count(flags, "data-parallel-size") or 1) > 1:
        # vLLM would start an API server for each rank, and cannot load adapters through several.
        flags["api-server-count"] = 1
    # The middleware that is named last runs first.
    return [find_program(program), *words, *command_line(flags), *address, "--middleware", _GUARD]


def find_program(program: str) -> str:
    """Also looks beside this Python, as its environment need not be activated."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    if found := shutil.which(os.path.expanduser(program), path=path):
        return found
    raise FileNotFoundError(
        f"The engine's command `{program}` is not on this node. Install vLLM with "
        "`pip install '.[vllm]'` in a clone of ewsjf-ray, or set engine.command."
    )


def server_environment(
    settings: EngineSettings, key: str, client_key_names: Collection[str]
) -> dict[str, str]:
    inherited = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("EWSJF_") and name not in client_key_names
    }
    if settings.backend == "vllm":
        if not _user_set("OMP_NUM_THREADS"):
            inherited.pop("OMP_NUM_THREADS", None)
        # As if its environment were activated: vLLM runs `ninja` and others from there.
        beside = Path(find_program((settings.command or ["vllm"])[0])).parent
        inherited["PATH"] = os.pathsep.join([str(beside), inherited.get("PATH", os.defpath)])
        if _loads_adapters(normalize(settings.vllm_args)):
            # The guard leaves those routes to the queue manager alone.
            inherited.setdefault(_RUNTIME_LORA, "1")
    env = {"PYTHONUNBUFFERED": "1", **inherited, **settings.env, guard.KEY_ENV: key}
    plugin = Path(guard.__file__).parent
    importable = plugin if settings.backend == "vllm" else plugin.parents[1]
    # Last, so that nothing of the server's own environment is shadowed.
    env["PYTHONPATH"] = os.pathsep.join(filter(None, [env.get("PYTHONPATH"), str(importable)]))
    return {name: value for name, value in env.items() if name not in _WITHHELD}


def _loads_adapters(flags: Mapping[str, Any]) -> bool:
    """Whether adapters can be loaded while the server runs."""
    return bool(flags.get("enable-lora")) and (count(flags, "api-server-count") or 1) == 1


def _user_set(name: str) -> bool:
    """Ray gives its workers some variables that the user never set."""
    if os.environ.get(name, "1") != "1":
        return True
    with suppress(psutil.Error):
        raylets = [parent for parent in psutil.Process().parents() if parent.name() == "raylet"]
        return not raylets or name in raylets[0].environ()
    return False
