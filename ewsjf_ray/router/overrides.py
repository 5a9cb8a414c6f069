"""Settings that change while the engines keep running: the Router's `user_config`."""

from collections.abc import Mapping
from typing import Any

from ewsjf_ray.config import Settings, load_settings


def overridden(deployed: Settings, overrides: object) -> Settings:
    """The application's `args` with `overrides` laid over them, key by key."""
    if not isinstance(overrides, Mapping):
        raise ValueError("Invalid ewsjf settings: user_config must be a mapping")
    settings = load_settings(_merged(deployed.model_dump(), overrides))
    fixed = {
        "engine": settings.engine != deployed.engine,
        "state_dir": settings.state_dir != deployed.state_dir,
    }
    if changed := ", ".join(name for name, differs in fixed.items() if differs):
        raise ValueError(f"Invalid ewsjf settings: {changed}: can be set only in args")
    return settings


def _merged(base: Any, top: Any) -> Any:
    if not (isinstance(base, Mapping) and isinstance(top, Mapping)):
        return top
    return {**base, **{key: _merged(base.get(key), value) for key, value in top.items()}}
