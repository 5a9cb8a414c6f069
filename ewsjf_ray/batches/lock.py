"""Lets one worker at a time use `state_dir`. Two meet there during an upgrade."""

import asyncio
import fcntl
import os
import time
from contextlib import suppress
from itertools import count
from uuid import uuid4

from ewsjf_ray.batches.storage import Missing, Storage, StorageError, translating_errors
from ewsjf_ray.protocol.batches import LOCK

LEASE_S = 20.0


class FolderLock:
    """The kernel's own lock, which is free the moment that its holder dies."""

    def __init__(self, storage: Storage) -> None:
        self._path = f"{storage.root}/{LOCK}"

    async def acquire(self) -> None:
        with translating_errors():
            descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o600)
            while True:
                with suppress(BlockingIOError):
                    return fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                await asyncio.sleep(0.1)

    async def hold(self) -> None:
        """Never returns, as this lock cannot be lost."""
        await asyncio.Event().wait()

    async def release(self) -> None:
        """Does nothing: the lock goes with the process, and so with its last writing thread."""


class Lease:
    """For an object store, which has no locks: a file that its holder keeps rewriting.

    Another worker takes it once it has seen no change for `seconds`. The holder gives up sooner
    than that if it cannot renew. Each uses only its own clock.
    """

    def __init__(self, storage: Storage, seconds: float = LEASE_S) -> None:
        self._storage = storage
        self._seconds = seconds
        self._holder = uuid4().hex.encode()
        self._renewals = count()

    async def acquire(self) -> None:
        while True:
            await self._wait_until_free()
            await self._write()
            # If two wrote at once, the later one has won by now.
            await asyncio.sleep(self._seconds / 10)
            if await self._is_ours():
                return

    async def hold(self) -> None:
        """Renews the lease. Returns when it is lost, and the caller must then stop writing."""
        with suppress(TimeoutError):
            async with asyncio.timeout(0.75 * self._seconds) as validity:
                while True:
                    started_at = asyncio.get_running_loop().time()
                    with suppress(StorageError):
                        if not await self._is_ours():
                            return
                        await self._write()
                        validity.reschedule(started_at + 0.75 * self._seconds)
                    await asyncio.sleep(self._seconds / 5)

    async def release(self) -> None:
        with suppress(StorageError):
            if await self._is_ours():
                await asyncio.to_thread(self._storage.remove, LOCK)

    async def _wait_until_free(self) -> None:
        seen, seen_at = None, 0.0
        while (content := await self._read()) is not None:
            if content != seen:
                seen, seen_at = content, time.monotonic()
            elif time.monotonic() - seen_at > self._seconds:
                return
            await asyncio.sleep(self._seconds / 20)

    async def _is_ours(self) -> bool:
        return (await self._read() or b"").startswith(self._holder)

    async def _read(self) -> bytes | None:
        with suppress(Missing):
            return await asyncio.to_thread(self._storage.read, LOCK)
        return None

    async def _write(self) -> None:
        content = b"%b %d" % (self._holder, next(self._renewals))
        await asyncio.to_thread(self._storage.replace, LOCK, content)


def lock_for(storage: Storage) -> FolderLock | Lease:
    return FolderLock(storage) if storage.is_local else Lease(storage)
