"""The answer to `GET /ewsjf/status`."""

import time
from collections import Counter
from typing import TYPE_CHECKING, Any

from ewsjf_ray.models import ONLY
from ewsjf_ray.queue_manager.stats.totals import SUMS

if TYPE_CHECKING:
    from ewsjf_ray.queue_manager.manager import Manager

_ADDED_UP = ("waiting", "in_flight", *SUMS)
_JOINED = ("engines", "backend_models")


async def status(manager: "Manager", model: str | None) -> dict[str, Any]:
    """One model's status, or with several and none named, each model's and their sums."""
    models, shared, now = manager.models, manager.shared_status(), time.monotonic()
    if ONLY in models:
        return manager.model(model).status(now) | shared
    if model is not None:
        name = manager.model_key(model)
        return {"model": name} | models[name].status(now) | shared
    each = {name: model.status(now) for name, model in models.items()}
    outcomes = (Counter(status["outcomes"]) for status in each.values())
    return {
        **{key: sum(status[key] for status in each.values()) for key in _ADDED_UP},
        **{key: [item for status in each.values() for item in status[key]] for key in _JOINED},
        "outcomes": dict(sum(outcomes, manager.strays.outcomes)),
        **shared,
        "models": each,
    }
