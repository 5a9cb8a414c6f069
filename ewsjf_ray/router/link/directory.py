"""The models and their engines, as the queue manager last told them."""

import asyncio
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from ewsjf_ray.config import Settings
from ewsjf_ray.models import ONLY, names_of
from ewsjf_ray.protocol.engine import EngineInfo, PoolState
from ewsjf_ray.protocol.messages import ModelState, State
from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.vllm_api.http_flags import keepalive_s

DISCOVERY_S = 2.0
"""Serve can report an engine as running a moment before the manager has found it."""
RETRY_AFTER_S = 10


def no_engine() -> RequestError:
    return RequestError(Outcome.NO_ENGINE, "No engine is ready.", RETRY_AFTER_S)


@dataclass(eq=False)
class Listing:
    names: list[str]
    """From the settings."""
    keepalive_s: float | None
    ready: list[EngineInfo] = field(default_factory=list)
    entries: dict[str, dict[str, Any]] = field(default_factory=dict)
    """For `/v1/models`, by name. They outlast the last engine."""
    has_route: dict[str, bool] = field(default_factory=dict)
    """By path, as far as its engines have been asked."""
    policy_version: int = 0
    pool: PoolState = field(default_factory=PoolState)
    empty_since: float | None = field(default_factory=time.monotonic)
    """Since when it has had no engine, and expected none."""
    has_engine: asyncio.Event = field(default_factory=asyncio.Event)

    @property
    def expects_engine(self) -> bool:
        """Whether one is on its way or starts on demand, so that calls wait for it."""
        return self.pool.expects_engine

    @property
    def can_serve(self) -> bool:
        return bool(self.ready) or self.expects_engine

    def update(self, state: ModelState) -> None:
        self.policy_version, self.pool = state.policy_version, state.pool
        ready = [engine for engine in state.engines if engine.id not in state.draining]
        if ready != self.ready:
            self.ready = ready
            self.has_route.clear()
        if self.ready:
            self.entries = {
                entry["id"]: entry
                for engine in self.ready
                for entry in engine.models
                if entry["id"] not in self.pool.adapters_unloaded
            }
            self.has_engine.set()
        else:
            self.has_engine.clear()
            if self.expects_engine and not self.entries:
                self.entries = {name: {"id": name} for name in self.names}
        if self.can_serve:
            self.empty_since = None
        elif self.empty_since is None:
            self.empty_since = time.monotonic()

    async def require_engine(self) -> None:
        """Raises unless there is an engine, or one is expected."""
        if not self.can_serve:
            with suppress(TimeoutError):
                async with asyncio.timeout(DISCOVERY_S):
                    await self.has_engine.wait()
        if not self.can_serve:
            raise no_engine()

    def having(self, adapter: str | None) -> list[EngineInfo]:
        """The ready engines that can serve this adapter, or the base model."""
        return [engine for engine in self.ready if adapter is None or adapter in engine.adapters]


class Directory:
    def __init__(self, models: Mapping[str, Settings]) -> None:
        self.models = {
            name: Listing(names_of(own.engine), keepalive_s(own.engine.vllm_args))
            for name, own in models.items()
        }
        self.engines: dict[str, EngineInfo] = {}
        """By URL, with those that are draining."""
        self._by_name: dict[str, tuple[str, str | None]] = {}
        self._index()

    @property
    def ready(self) -> list[EngineInfo]:
        return [engine for listing in self.models.values() for engine in listing.ready]

    @property
    def can_serve(self) -> bool:
        return any(listing.can_serve for listing in self.models.values())

    @property
    def names_matter(self) -> bool:
        """Whether the `model` of a body can decide where it goes."""
        has_adapters = any(engine.adapters for engine in self.engines.values())
        has_absent = any(listing.pool.adapters_away for listing in self.models.values())
        return len(self.models) > 1 or has_adapters or has_absent

    def update(self, state: State) -> None:
        self.engines = {each.url: each for model in state.models.values() for each in model.engines}
        for name, listing in self.models.items():
            # In an upgrade, the manager may know several models where we know one, or the reverse.
            theirs = state.models.get(name) or state.models.get(ONLY)
            if name == ONLY:
                theirs = next(iter(state.models.values()))
            listing.update(theirs or ModelState([], [], listing.policy_version, []))
        self._index()

    def resolve(self, asked: object) -> tuple[str | None, str | None]:
        """The model and the adapter for a body's `model`. Safe to call from any thread.

        With one model, its engines judge every name. They also refuse one that is not text.
        """
        by_name, first = self._by_name, next(iter(self.models))
        is_unloaded = False
        if isinstance(asked, str):
            if asked in by_name:
                return by_name[asked]
            pools = [listing.pool for listing in self.models.values()]
            if any(asked in pool.adapters_away for pool in pools):
                message = f"No engine that has the adapter `{asked}` is ready."
                raise RequestError(Outcome.NO_ENGINE, message, RETRY_AFTER_S)
            is_unloaded = any(asked in pool.adapters_unloaded for pool in pools)
        if (first == ONLY and not is_unloaded) or not isinstance(asked, str | None):
            return first, None
        if not asked:
            return None, None
        message = f"The model `{asked[:256]}` does not exist. Valid aliases: {', '.join(by_name)}."
        raise RequestError(Outcome.UNKNOWN_MODEL, message)

    def _index(self) -> None:
        by_name: dict[str, tuple[str, str | None]] = {}
        for model, listing in self.models.items():
            by_name |= dict.fromkeys(listing.names if model else (), (model, None))
        for model, listing in self.models.items():
            for name, entry in listing.entries.items():
                by_name.setdefault(name, (model, name if entry.get("parent") else None))
            if listing.expects_engine and not listing.ready:
                # The engine that is coming loads them before it joins.
                by_name |= {name: (model, name) for name in listing.pool.adapters_away}
        self._by_name = by_name
