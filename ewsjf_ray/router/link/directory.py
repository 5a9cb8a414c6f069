"""The models and their engines, as the queue manager last told them."""

import asyncio
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from ewsjf_ray.config import Settings
from ewsjf_ray.models import ONLY, names_of
from ewsjf_ray.protocol.engine import EngineInfo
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
    empty_since: float | None = field(default_factory=time.monotonic)
    has_engine: asyncio.Event = field(default_factory=asyncio.Event)

    def update(self, state: ModelState) -> None:
        self.policy_version = state.policy_version
        ready = [engine for engine in state.engines if engine.id not in state.draining]
        if ready != self.ready:
            self.ready = ready
            self.has_route.clear()
        if self.ready:
            self.entries = {entry["id"]: entry for each in self.ready for entry in each.models}
            self.empty_since = None
            self.has_engine.set()
        elif self.empty_since is None:
            self.empty_since = time.monotonic()
            self.has_engine.clear()

    async def require_engine(self) -> None:
        if not self.ready:
            with suppress(TimeoutError):
                async with asyncio.timeout(DISCOVERY_S):
                    await self.has_engine.wait()
        if not self.ready:
            raise no_engine()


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
        if isinstance(asked, str) and asked in by_name:
            return by_name[asked]
        if first == ONLY or not isinstance(asked, str | None):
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
        self._by_name = by_name
