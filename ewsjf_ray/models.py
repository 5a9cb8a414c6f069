"""An application's models, each with the settings that it would have if it ran alone."""

import re
from collections.abc import Mapping
from typing import Any
from zlib import crc32

from ewsjf_ray.config import EngineSettings, Settings, load_settings

ONLY = ""
"""The name of a model that has the application to itself."""
LIVE_KEYS = ("model", "vllm_args", "env", "command", "urls", "slo")
"""The keys of an engine or a model that `user_config` may change."""


def by_model(settings: Settings) -> dict[str, Settings]:
    if not settings.models:
        return {ONLY: settings}
    several, each = len(settings.models) > 1, {}
    for entry in settings.models:
        name = names_of(entry)[0] if several else ONLY
        state_dir = settings.state_dir
        if several:
            state_dir = f"{state_dir.rstrip('/')}/models/{slug(name)}"
        engine = EngineSettings(**{key: value for key, value in entry if key != "slo"})
        own = {"engine": engine, "slo": entry.slo or settings.slo, "state_dir": state_dir}
        each[name] = settings.model_copy(update=own | {"models": []})
    return each


def names_of(engine: EngineSettings) -> list[str]:
    """As vLLM has them: `served-model-name`, or else the model. The flags must be normalized."""
    names = engine.vllm_args.get("served-model-name") or [engine.model]
    return [str(name) for name in names] if isinstance(names, list) else [str(names)]


def slug(name: str) -> str:
    """For a folder, a deployment or a job. Different names stay different."""
    plain = re.sub(r"[^A-Za-z0-9_-]+", "-", name).strip("-")[-48:]
    return name if plain == name else f"{plain}-{crc32(name.encode(errors='replace')):08x}"


def overridden(deployed: Settings, overrides: object) -> Settings:
    """The application's `args` with the Router's `user_config` laid over them, key by key."""
    if not isinstance(overrides, Mapping):
        raise ValueError("Invalid ewsjf settings: user_config must be a mapping")
    base, top = deployed.model_dump(), dict(overrides)
    if isinstance(entries := top.get("models"), list):
        top["models"] = _laid_over_models(deployed, entries)
    settings = load_settings(_merged(base, top))
    if len(settings.models) != len(deployed.models):
        fixed = ["models"]
    elif not deployed.models:
        fixed = _fixed_changes("engine", deployed.engine, settings.engine)
    else:
        pairs = enumerate(zip(deployed.models, settings.models, strict=True))
        fixed = [name for n, pair in pairs for name in _fixed_changes(f"models.{n}", *pair)]
    fixed += ["router.replicas"] * (settings.router.replicas != deployed.router.replicas)
    fixed += ["state_dir"] * (settings.state_dir != deployed.state_dir)
    if fixed:
        raise ValueError(f"Invalid ewsjf settings: {', '.join(fixed)}: can be set only in args")
    return settings


def _fixed_changes(where: str, old: EngineSettings, new: EngineSettings) -> list[str]:
    """The keys that differ, and that running replicas cannot take up."""
    names = [key for key, value in old if key not in LIVE_KEYS and getattr(new, key) != value]
    if _fixed_part_of_groups(old) == _fixed_part_of_groups(new) and "groups" in names:
        names.remove("groups")
    # Callers and stored state know a model by its name.
    if names_of(old)[0] != names_of(new)[0]:
        names.append("model, unless served-model-name keeps its name")
    return [f"{where}.{name}" for name in names]


def _fixed_part_of_groups(engine: EngineSettings) -> dict[str, Any]:
    return {name: group.model_dump(exclude=set(LIVE_KEYS)) for name, group in engine.groups.items()}


def _laid_over_models(deployed: Settings, entries: list[Any]) -> list[dict[str, Any]]:
    """In `user_config`, an entry of `models` names one with `model`, and changes its other keys."""
    models = [entry.model_dump() for entry in deployed.models]
    for number, entry in enumerate(entries):
        where = f"Invalid ewsjf settings: models.{number}"
        if not isinstance(entry, Mapping):
            raise ValueError(f"{where}: must be a mapping")
        named = [
            index
            for index, known in enumerate(deployed.models)
            if entry.get("model") in (known.model, *names_of(known))
        ]
        if not named:
            raise ValueError(f"{where}.model: args has no such model")
        for index in named:
            models[index] = _merged(models[index], {**entry, "model": models[index]["model"]})
    return models


def _merged(base: Any, top: Any) -> Any:
    if not (isinstance(base, Mapping) and isinstance(top, Mapping)):
        return top
    return {**base, **{key: _merged(base.get(key), value) for key, value in top.items()}}
