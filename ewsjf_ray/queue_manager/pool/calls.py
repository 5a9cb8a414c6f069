"""The manager's side of `/ewsjf/engines`."""

from typing import TYPE_CHECKING, Any

from ewsjf_ray.queue_manager.pool.external import Action

if TYPE_CHECKING:
    from ewsjf_ray.queue_manager.manager import Manager

__all__ = ["Action", "change_engines", "list_engines"]


async def list_engines(manager: "Manager", model: str | None) -> dict[str, Any]:
    """With several models and none named, all their engines, and each model's own listing."""
    if model is not None or len(manager.models) == 1:
        return manager.model(model).pool.listing()
    listings = {name: each.pool.listing() for name, each in manager.models.items()}
    engines = [e | {"model": name} for name, own in listings.items() for e in own["engines"]]
    return {"engines": engines, "models": listings}


async def change_engines(
    manager: "Manager", model: str | None, action: Action, url: str
) -> dict[str, Any]:
    return await manager.model(model).pool.change_engines(action, url)
