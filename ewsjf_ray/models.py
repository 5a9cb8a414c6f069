"""An application's models, each with the settings that it would have if it ran alone."""

import re
from collections.abc import Mapping
from typing import Any
from zlib import crc32

from ewsjf_ray.config import EngineSettings, Settings, load_settings

ONLY = ""
"""The name of a model that has the application to itself."""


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
        top["models"] = _with_slos(deployed, entries)
    settings = load_settings(_merged(base, top))
    fixed = {
        "engine": settings.engine != deployed.engine,
        "router.replicas": settings.router.replicas != deployed.router.replicas,
        "state_dir": settings.state_dir != deployed.state_dir,
    }
    if changed := ", ".join(name for name, differs in fixed.items() if differs):
        raise ValueError(f"Invalid ewsjf settings: {changed}: can be set only in args")
    return settings


def _with_slos(deployed: Settings, entries: list[Any]) -> list[dict[str, Any]]:
    """In `user_config`, an entry of `models` names one and gives it another `slo`."""
    models = [entry.model_dump() for entry in deployed.models]
    for number, entry in enumerate(entries):
        where = f"Invalid ewsjf settings: models.{number}"
        if not isinstance(entry, Mapping) or entry.keys() - {"model", "slo"}:
            raise ValueError(f"{where}: only its slo can be set outside args")
        named = [
            index
            for index, known in enumerate(deployed.models)
            if entry.get("model") in (known.model, *names_of(known))
        ]
        if not named:
            raise ValueError(f"{where}.model: args has no such model")
        for index in named:
            models[index]["slo"] = _merged(models[index]["slo"], entry.get("slo"))
    return models


def _merged(base: Any, top: Any) -> Any:
    if not (isinstance(base, Mapping) and isinstance(top, Mapping)):
        return top
    return {**base, **{key: _merged(base.get(key), value) for key, value in top.items()}}
