"""A feed for each tenant and model that has lines to send."""

import asyncio
import time
from collections.abc import Mapping

import numpy as np

from ewsjf_ray.batches import pace
from ewsjf_ray.batches.feed import Feed, Lane, Source, Spawn
from ewsjf_ray.batches.gateway import Gateway


class Feeds:
    """Each feed keeps as many lines waiting, and the scheduler takes them in order of arrival.
    So tenants share idle capacity evenly, and one that is held up does not hold up another."""

    def __init__(self, gateway: Gateway, spawn: Spawn) -> None:
        self._gateway = gateway
        self._spawn = spawn
        self._rates: dict[str, pace.Rate] = {}
        self._feeds: dict[tuple[str, str], tuple[Feed, asyncio.Task[None]]] = {}

    def add(self, source: Source, places: Mapping[str, np.ndarray]) -> None:
        for model, rows in places.items():
            key = (source.batch.tenant, model)
            if key not in self._feeds:
                rate = self._rates.setdefault(model, pace.Rate())
                feed = Feed(model, self._gateway, rate, self._spawn)
                self._feeds[key] = (feed, self._spawn(feed.run()))
            self._feeds[key][0].add(Lane(source, rows))
        self._share_memory()

    def remove(self, source: Source) -> None:
        for key, (feed, task) in list(self._feeds.items()):
            for lane in [lane for lane in feed.lanes if lane.source is source]:
                feed.remove(lane)
            if not feed.lanes:
                task.cancel()
                del self._feeds[key]
        self._rates = {model: self._rates[model] for _, model in self._feeds}
        self._share_memory()

    def tick(self, seconds: float) -> dict[str, float]:
        """Moves the rates on. Returns the pressure on each model that has lines left."""
        self._share_memory()
        due: dict[str, list[tuple[float, int]]] = {}
        for feed, _ in self._feeds.values():
            for lane in feed.lanes:
                if lane.lines_left:
                    batches = due.setdefault(feed.model, [])
                    if lane.source.takes_results and not feed.is_throttled:
                        seconds_left = lane.source.batch.expires_at - time.time()
                        batches.append((seconds_left, lane.lines_left))
        pressures = {}
        for model, batches in due.items():
            if not self._gateway.engines(model):
                pressures[model] = pace.MAX_PRESSURE
                continue
            if batches:
                self._rates[model].tick(seconds, memory_s=pace.EVIDENCE_SHARE * min(batches)[0])
            pressures[model] = pace.pressure(batches, self._rates[model])
        return pressures

    def _share_memory(self) -> None:
        total = self._gateway.settings.batches.max_open_bytes
        for feed, _ in self._feeds.values():
            feed.max_open_bytes = total // len(self._feeds)
