"""Hot swaps: each is stored first, then takes effect at once, under a new version number."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from ewsjf_ray.policies.store import PolicyStore, Source, Version
from ewsjf_ray.scheduling.policy import Policy

logger = logging.getLogger("ray.serve")

KEPT_VERSIONS = 200
KEPT_ROLLBACKS = 10
"""Versions this many rollbacks away are kept, however old they are."""

T = TypeVar("T")


class SwapRefused(Exception):
    """Nothing was changed."""


class StaleVersion(SwapRefused):
    pass


class Unwritable(SwapRefused):
    pass


class Policies:
    def __init__(
        self, store: PolicyStore, initial: Policy, apply: Callable[[Policy], None]
    ) -> None:
        self.current = Version(version=1, at=time.time(), source="settings", policy=initial)
        self.pinned = False
        self._store = store
        self._apply = apply
        self._versions = {1: self.current}
        self._last_number = 1
        self._lock = asyncio.Lock()

    def history(self) -> list[Version]:
        """Newest first."""
        return list(reversed(self._versions.values()))

    def before(self, version: Version) -> Version | None:
        return self._versions.get(version.parent) if version.parent else None

    @property
    def settled(self) -> Version:
        """The version in force, or the one that a trial stands in for."""
        if self.current.source == "trial":
            return self.before(self.current) or self.current
        return self.current

    async def load(self) -> None:
        initial = self.current.policy
        versions, self._last_number, self.pinned = await asyncio.to_thread(self._store.load)
        self._versions = {version.version: version for version in versions}
        if not versions:
            await self._commit(initial, "settings", "scheduler.initial", None, must_store=False)
            return
        self.current = versions[-1]
        good = self.settled
        if good.source == "trial":
            await self._commit(initial, "settings", "scheduler.initial", None, must_store=False)
        elif self.current.version < self._last_number:
            note = f"version {self._last_number} is damaged; fell back to version {good.version}"
            logger.error("Policy %s.", note)
            await self._return_to(good, note, must_store=False)
        elif good is not self.current:
            await self._return_to(good, "a restart ended the trial", must_store=False)
        else:
            self._apply(good.policy)

    async def swap(
        self, policy: Policy, source: Source, note: str = "", base: int | None = None
    ) -> Version:
        """With a `base`, only if that version is still in force."""

        async def change() -> Version:
            self._check_base(base)
            if self.pinned and source in ("tuner", "trial"):
                raise SwapRefused("the policy is pinned")
            return await self._commit(policy, source, note, self.settled.version)

        return await self._alone(change)

    async def rollback(
        self, why: str = "", base: int | None = None, *, must_store: bool = True
    ) -> Version:
        """Undoes the last swap. Another call undoes the one before."""

        async def change() -> Version:
            self._check_base(base)
            if (target := self.before(self.current)) is None:
                raise SwapRefused("there is no earlier policy to roll back to")
            note = f"back to version {target.version}" + (f": {why}" if why else "")
            return await self._return_to(target, note, must_store=must_store)

        return await self._alone(change)

    async def pin(self, pinned: bool) -> None:
        async def change() -> None:
            await self._write(self._store.set_pinned, pinned)
            self.pinned = pinned

        await self._alone(change)

    async def _alone(self, change: Callable[[], Awaitable[T]]) -> T:
        """One change at a time, and to its end: a caller that hangs up must not leave a version
        stored but not in force."""

        async def locked() -> T:
            async with self._lock:
                return await change()

        return await asyncio.shield(locked())

    def _check_base(self, base: int | None) -> None:
        if base is not None and base != self.current.version:
            raise StaleVersion(f"version {base} is not in force; {self.current.version} is")

    async def _return_to(self, target: Version, note: str, *, must_store: bool) -> Version:
        return await self._commit(
            target.policy, "rollback", note, target.parent, must_store=must_store
        )

    async def _commit(
        self,
        policy: Policy,
        source: Source,
        note: str,
        parent: int | None,
        *,
        must_store: bool = True,
    ) -> Version:
        """A return to safety goes ahead even if it cannot be stored."""
        number = self._last_number + 1
        version = Version(
            version=number, at=time.time(), source=source, note=note, parent=parent, policy=policy
        )
        try:
            await self._write(self._store.save, version)
        except Unwritable as error:
            if must_store:
                raise
            logger.error("Policy version %d will not survive a restart: %s", number, error)
        self._last_number = number
        self.current = self._versions[number] = version
        self._apply(policy)
        logger.info("Policy version %d is in force (%s).", number, note or source)
        await self._forget_old()
        return version

    async def _forget_old(self) -> None:
        old = set(list(self._versions)[:-KEPT_VERSIONS])
        ancestor = self.current
        for _ in range(KEPT_ROLLBACKS):
            ancestor = self.before(ancestor) or ancestor
            old.discard(ancestor.version)
        if not old:
            return
        for number in old:
            del self._versions[number]
        try:
            await self._write(self._store.discard, old)
        except Unwritable as error:
            logger.warning("Old policies were not removed: %s", error)

    async def _write(self, action: Callable[..., None], *args: Any) -> None:
        try:
            await asyncio.to_thread(action, *args)
        except Exception as error:  # Each fsspec backend has errors of its own.
            raise Unwritable(f"cannot write to state_dir ({self._store.folder}): {error}") from None
