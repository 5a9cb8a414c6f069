"""Temporary: the former names, until the dispatcher and the scheduler have caught up."""

from typing import Any


class _Rotation:
    def __init__(self, model: Any) -> None:
        self.__dict__["model"] = model

    def __getattr__(self, name: str) -> Any:
        roster = self.model.roster
        if name == "id_by_url":
            return {engine.url: engine.id for engine in roster.engines}
        if name == "engines":
            return {engine.id: engine for engine in roster.engines}
        return getattr(roster, "has_changed" if name == "is_news" else name)

    def __setattr__(self, name: str, value: Any) -> None:
        self.model.pool.configured.set()
        setattr(self.model.roster, "has_changed" if name == "is_news" else name, value)


def bridge(model: Any) -> None:
    from ewsjf_ray.protocol.messages import ModelState

    pool = model.pool
    model.rotation = _Rotation(model)
    pool.adopt = lambda engine, is_ours: pool.inherit(
        ModelState([engine], [], 0, []), is_ours=is_ours
    )
