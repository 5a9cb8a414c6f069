"""The engines that one model's scheduler has, and what the Routers need to call them."""

from collections.abc import Callable

from ewsjf_ray.protocol.engine import EngineInfo
from ewsjf_ray.scheduling.scheduler import Scheduler


class Rotation:
    def __init__(self, scheduler: Scheduler, on_change: Callable[[], None]) -> None:
        self.scheduler = scheduler
        self.on_change = on_change
        self.engines: dict[str, EngineInfo] = {}
        self.id_by_url: dict[str, str] = {}
        self.knows_all_leases = False
        """False in a new manager, until the Routers have reported theirs."""
        self.is_news = False
        """The Routers have not been told of the last change."""

    @property
    def draining(self) -> list[str]:
        return [engine.id for engine in self.scheduler.engines.values() if engine.draining]

    def add(self, engine: EngineInfo) -> None:
        self.scheduler.add_engine(engine.id, engine.capacity)
        self.engines[engine.id] = engine
        self.update(engine)

    def update(self, engine: EngineInfo) -> None:
        if engine.id in self.engines:
            self.engines[engine.id] = engine
            self.scheduler.engines[engine.id].adapters = engine.adapters
            self._changed()

    def drain(self, engine_id: str) -> None:
        """It gets nothing new, and its requests finish."""
        self.scheduler.drain_engine(engine_id)
        self._changed()

    def remove(self, engine_id: str) -> None:
        """The Routers then break off its requests: a hung engine never will."""
        self.scheduler.remove_engine(engine_id)
        self.engines.pop(engine_id, None)
        self._changed()

    def is_idle(self, engine_id: str) -> bool:
        load = self.scheduler.engines.get(engine_id)
        return self.knows_all_leases and not (load and load.leases)

    def _changed(self) -> None:
        self.id_by_url = {engine.url: engine.id for engine in self.engines.values()}
        self.is_news = True
        self.on_change()
