"""The Serve application: `import_path: ewsjf_ray.app:build`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

import psutil
import ray
from ray.serve import Application, Deployment
from ray.serve.exceptions import RayServeException

from ewsjf_ray.config import EngineSettings, Settings, load_settings
from ewsjf_ray.engines.autoscaling import autoscaling_config
from ewsjf_ray.engines.deployment import Engine
from ewsjf_ray.engines.layout import local_gpus, settle_all
from ewsjf_ray.engines.supervisor import STOP_GRACE_S
from ewsjf_ray.models import by_model, slug
from ewsjf_ray.queue_manager.deployment import QueueManager
from ewsjf_ray.router.deployment import Router

_ROUTER, _MANAGER, _ENGINE = (cast(Deployment, each) for each in (Router, QueueManager, Engine))
# Other nodes come and go, and `state_dir` is there.
_ON_THE_HEAD_NODE = {"node:__internal_head__": 0.001}
STARTS_PER_REPLICA = 3


class InvalidSettings(ValueError, RayServeException):
    """Serve reports its own kind in one line. Any other it retries, and prints with tracebacks."""


def build(args: Mapping[str, Any]) -> Application:
    try:
        settings = _settled(load_settings(args))
    except ValueError as error:
        raise InvalidSettings(str(error)) from None
    models = {name: own.engine for name, own in by_model(settings).items()}
    engines = {
        name: _engines(name, engine, settings)
        for name, engine in models.items()
        if engine.backend != "external"
    }
    drain_s = max(engine.drain_timeout for engine in models.values())
    on_head = {"num_cpus": 0, "resources": _ON_THE_HEAD_NODE}
    manager = _MANAGER.options(graceful_shutdown_timeout_s=drain_s, ray_actor_options=on_head)
    router = _ROUTER.options(
        num_replicas=settings.router.replicas,
        graceful_shutdown_timeout_s=drain_s,
        # A lone Router is as much a single point as the manager.
        ray_actor_options=on_head if settings.router.replicas == 1 else {"num_cpus": 0},
    )
    return router.bind(settings, manager.bind(settings, engines))


def _settled(settings: Settings) -> Settings:
    """Decides once what each process would otherwise decide for itself."""
    try:
        settings = settle_all(settings, _gpus_of_each_node())
    except ValueError as error:
        raise ValueError(f"Invalid ewsjf settings: {error}") from None
    state_dir = settings.state_dir
    if "://" not in state_dir:
        state_dir = str(_launch_folder() / Path(state_dir).expanduser())
    return settings.model_copy(update={"state_dir": state_dir})


def _gpus_of_each_node() -> list[float]:
    if ray.is_initialized():
        return [node["Resources"].get("GPU", 0) for node in ray.nodes() if node["Alive"]]
    # `serve run ewsjf_ray.app:build` builds first, and then starts Ray on this machine.
    return [local_gpus()]


def _launch_folder() -> Path:
    """Where Ray was started.

    With a `working_dir`, which `uv run` implies, we run in a copy that goes with the cluster.
    """
    raylets = [parent for parent in psutil.Process().parents() if parent.name() == "raylet"]
    return Path(raylets[0].cwd()) if raylets else Path.cwd()


def _engines(model: str, engine: EngineSettings, settings: Settings) -> Application:
    size: dict[str, Any] = {"num_replicas": engine.replicas}
    if engine.autoscaling:
        size = {"autoscaling_config": autoscaling_config(engine.autoscaling)}
    most = engine.autoscaling.max_replicas if engine.autoscaling else int(engine.replicas)
    return _ENGINE.options(
        name=f"Engine-{slug(model)}" if model else "Engine",
        **size,
        # Serve counts the failed starts of all replicas together.
        max_constructor_retry_count=STARTS_PER_REPLICA * most,
        ray_actor_options={"num_cpus": engine.cpus, "num_gpus": engine.gpus},
        graceful_shutdown_timeout_s=engine.drain_timeout + 2 * STOP_GRACE_S,
    ).bind(engine, [key.env for key in settings.access.keys])
