"""The command and the environment of an engine's server."""

import os
import shutil
import sys
from collections.abc import Collection
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

import psutil

from ewsjf_ray.config import EngineSettings
from ewsjf_ray.engines.plugin import ewsjf_vllm_guard as guard
from ewsjf_ray.vllm_api.flags import command_line, count, normalize, scheduling_flags

_GUARD = "ewsjf_vllm_guard.Guard"
# VLLM_API_KEY would lock the Router out; the guard takes its place.
_WITHHELD = ("RAY_AUTH_TOKEN", "RAY_AUTH_TOKEN_PATH", "RAY_REDIS_PASSWORD", "VLLM_API_KEY")
_PROBED_PATHS = "/health,/metrics,/v1/models"


def server_command(settings: EngineSettings, host: str, port: int) -> list[str]:
    flags = normalize(settings.vllm_args)
    address = ["--host", host, "--port", str(port)]
    if settings.backend == "simulated":
        honoured = normalize(asdict(scheduling_flags(flags))) | {"profile": settings.profile}
        if str(flags.get("max-model-len")) not in ("auto", "-1"):
            honoured["max-model-len"] = count(flags, "max-model-len")
        honoured["served-model-name"] = flags.get("served-model-name")
        module = [sys.executable, "-m", "ewsjf_ray.engines.simulated"]
        return [*module, *command_line(honoured), *address]

    program, *words = settings.command or ["vllm", "serve", "{model}"]
    words = [word.replace("{model}", settings.model) for word in words]
    flags = {"disable-access-log-for-endpoints": _PROBED_PATHS} | flags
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
        if normalize(settings.vllm_args).get("enable-lora"):
            # The guard leaves those routes to the queue manager alone.
            inherited.setdefault("VLLM_ALLOW_RUNTIME_LORA_UPDATING", "1")
    env = {"PYTHONUNBUFFERED": "1", **inherited, **settings.env, guard.KEY_ENV: key}
    plugin = Path(guard.__file__).parent
    importable = plugin if settings.backend == "vllm" else plugin.parents[2]
    # Last, so that nothing of the server's own environment is shadowed.
    env["PYTHONPATH"] = os.pathsep.join(filter(None, [env.get("PYTHONPATH"), str(importable)]))
    return {name: value for name, value in env.items() if name not in _WITHHELD}


def _user_set(name: str) -> bool:
    """Ray gives its workers some variables that the user never set."""
    if os.environ.get(name, "1") != "1":
        return True
    with suppress(psutil.Error):
        raylets = [parent for parent in psutil.Process().parents() if parent.name() == "raylet"]
        return not raylets or name in raylets[0].environ()
    return False
