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
from ewsjf_ray.engines.layout import Node, groups_of, local_gpus, settle_all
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
        name: {
            group: _engines(name, group, own, settings) for group, own in groups_of(engine).items()
        }
        for name, engine in models.items()
    }
    drain_s = max(engine.drain_timeout for engine in models.values())
    alone: dict[str, Any] = {
        "ray_actor_options": {"num_cpus": 0, "resources": _ON_THE_HEAD_NODE},
        # In an upgrade its successor starts first, so that no call waits for a process to load.
        "max_surge_percent": 100,
    }
    # Several Routers cover for each other. There may be no node for one more.
    several: dict[str, Any] = {"ray_actor_options": {"num_cpus": 0}}
    manager = _MANAGER.options(graceful_shutdown_timeout_s=drain_s, **alone)
    router = _ROUTER.options(
        num_replicas=settings.router.replicas,
        graceful_shutdown_timeout_s=drain_s,
        **(alone if settings.router.replicas == 1 else several),
    )
    return router.bind(settings, manager.bind(settings, engines))


def _settled(settings: Settings) -> Settings:
    """Decides once what each process would otherwise decide for itself."""
    try:
        settings = settle_all(settings, _nodes())
    except ValueError as error:
        raise ValueError(f"Invalid ewsjf settings: {error}") from None
    state_dir = settings.state_dir
    if "://" not in state_dir:
        state_dir = str(_launch_folder() / Path(state_dir).expanduser())
    return settings.model_copy(update={"state_dir": state_dir})


def _nodes() -> list[Node]:
    if not ray.is_initialized():
        # `serve run ewsjf_ray.app:build` builds first, and then starts Ray on this machine.
        return [Node(local_gpus())]
    return [_node(node["Resources"]) for node in ray.nodes() if node["Alive"]]


def _node(resources: Mapping[str, float]) -> Node:
    prefix = "accelerator_type:"
    types = (name.removeprefix(prefix) for name in resources if name.startswith(prefix))
    return Node(resources.get("GPU", 0), next(types, ""))


def _launch_folder() -> Path:
    """Where Ray was started.

    With a `working_dir`, which `uv run` implies, we run in a copy that goes with the cluster.
    """
    raylets = [parent for parent in psutil.Process().parents() if parent.name() == "raylet"]
    return Path(raylets[0].cwd()) if raylets else Path.cwd()


def _engines(model: str, group: str, engine: EngineSettings, settings: Settings) -> Application:
    size: dict[str, Any] = {"num_replicas": engine.replicas}
    if engine.autoscaling:
        size = {"autoscaling_config": autoscaling_config(engine.autoscaling)}
    most = (engine.autoscaling and engine.autoscaling.max_replicas) or int(engine.replicas)
    resources: dict[str, Any] = {"num_cpus": engine.cpus, "num_gpus": engine.gpus}
    if engine.accelerator_type:
        resources["accelerator_type"] = engine.accelerator_type
    return _ENGINE.options(
        name="-".join(filter(None, ["Engine", slug(model), group])),
        **size,
        # Serve counts the failed starts of all replicas together.
        max_constructor_retry_count=STARTS_PER_REPLICA * most,
        # A replica that books nothing can start before the one that it replaces has stopped.
        max_surge_percent=0 if engine.cpus or engine.gpus else 1,
        ray_actor_options=resources,
        graceful_shutdown_timeout_s=engine.drain_timeout + 2 * STOP_GRACE_S,
    ).bind(engine, [key.env for key in settings.access.keys], model, group)
