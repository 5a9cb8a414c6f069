"""The unfinished batches of one worker, and what each tenant may store."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from msgspec.structs import replace

from ewsjf_ray.batches.catalog import Catalog
from ewsjf_ray.batches.feed import Spawn
from ewsjf_ray.batches.feeds import Feeds
from ewsjf_ray.batches.gateway import Gateway
from ewsjf_ray.batches.records import Batch, Fault
from ewsjf_ray.batches.run import Run, Shared
from ewsjf_ray.batches.storage import StorageError
from ewsjf_ray.config.batches import BatchSettings
from ewsjf_ray.protocol.batches import Progress, Report
from ewsjf_ray.protocol.outcomes import Outcome, RequestError

logger = logging.getLogger("ray.serve")

MAX_FILES = 10_000
MAX_UNFINISHED_BATCHES = 1_000
"""Both for each tenant. With them, tiny files cannot fill the worker's memory."""
TICK_S = 0.5
SWEEP_EVERY_S = 2.0
ESTIMATE_MEMORY_S = 300.0
"""A batch's end is estimated from its rate over about this long."""


class Service:
    def __init__(self, catalog: Catalog, gateway: Gateway, spawn: Spawn) -> None:
        self.catalog = catalog
        self._gateway = gateway
        self._spawn = spawn
        self._shared = Shared(catalog, gateway, Feeds(gateway, spawn))
        self._runs: dict[str, Run] = {}
        self._uploading: Counter[str] = Counter()
        self._pressure: dict[str, float] = {}
        self._sweep_error: str | None = None

    @property
    def settings(self) -> BatchSettings:
        return self._gateway.settings.batches

    async def start(self) -> None:
        """Takes up the batches that an earlier worker left unfinished."""
        await asyncio.to_thread(self.catalog.load)
        unfinished = [batch for batch in self.catalog.batches.values() if not batch.has_ended]
        runs = [Run(batch, self._shared) for batch in unfinished]
        for run in runs:
            await asyncio.to_thread(run.journal.restore)
        for run in runs:
            self._begin(run)
        self._spawn(self._tick())
        self._spawn(self._sweep())

    async def checkpoint(self) -> None:
        for run in list(self._runs.values()):
            with suppress(StorageError):
                await run.checkpoint()

    async def submit(self, batch: Batch) -> None:
        tenants = (run.batch.tenant for run in self._runs.values())
        if sum(tenant == batch.tenant for tenant in tenants) >= MAX_UNFINISHED_BATCHES:
            message = f"A tenant may have {MAX_UNFINISHED_BATCHES:,} unfinished batches."
            raise RequestError(Outcome.STORAGE_QUOTA, message)
        self._require_room(batch.tenant, 0)
        await self.catalog.add_batch(batch)
        self._begin(Run(batch, self._shared))

    async def cancel(self, batch_id: str) -> None:
        if self.catalog.batches[batch_id].can_be_cancelled:
            await self._runs[batch_id].cancel()
        if (status := self.catalog.batches[batch_id].status) not in ("cancelling", "cancelled"):
            raise RequestError(Outcome.CONFLICT, f"A batch that is {status} cannot be cancelled.")

    @contextmanager
    def room_for_upload(self, tenant: str, size: int) -> Iterator[None]:
        if sum(file.tenant == tenant for file in self.catalog.files.values()) >= MAX_FILES:
            message = f"A tenant may store {MAX_FILES:,} files. Delete some."
            raise RequestError(Outcome.STORAGE_QUOTA, message)
        self._require_room(tenant, size)
        self._uploading += {tenant: size}
        try:
            yield
        finally:
            self._uploading -= {tenant: size}

    def for_openai(self, batch: Batch) -> dict[str, Any]:
        """An unfinished batch also shows its counts so far, and whatever holds it up."""
        run = self._runs.get(batch.id)
        if batch.has_ended or run is None:
            return batch.for_openai()
        faults = [Fault(error.outcome, error.message)] if (error := run.obstacle) else []
        shown = replace(batch, tally=run.journal.tally, faults=faults).for_openai()
        return shown | {"eta_s": _progress(run).eta_s}

    def report(self, port: int) -> Report:
        runs = [run for run in self._runs.values() if not run.batch.has_ended]
        errors = [run.storage_error.message for run in runs if run.storage_error]
        if self._sweep_error:
            errors.append(self._sweep_error)
        if unreadable := self.catalog.unreadable:
            errors.append(f"{len(unreadable)} stored record(s) cannot be read. See the log.")
        return Report(
            port=port,
            error=errors[0] if errors else None,
            batches=[_progress(run) for run in runs],
            stored_bytes=self._stored_bytes(),
            pressure=self._pressure,
        )

    def _begin(self, run: Run) -> None:
        self._runs[run.batch.id] = run
        self._spawn(run.run()).add_done_callback(lambda _: self._runs.pop(run.batch.id))

    def _stored_bytes(self) -> Counter[str]:
        stored: Counter[str] = Counter()
        counted = set(self.catalog.files)
        for file in self.catalog.files.values():
            stored[file.tenant] += file.bytes
        for run in self._runs.values():
            batch = run.batch
            if batch.has_ended:
                continue
            stored[batch.tenant] += run.journal.bytes
            if batch.input_file_id not in counted:  # Deleted, but still read.
                counted.add(batch.input_file_id)
                stored[batch.tenant] += batch.input_bytes
        return stored

    def _require_room(self, tenant: str, size: int) -> None:
        stored, limit = self._stored_bytes()[tenant], self.settings.max_tenant_bytes
        if stored + self._uploading[tenant] + size > limit:
            message = (
                f"A tenant may store {limit:,} bytes. This one has {stored:,}, and asks for room "
                "for more. Delete some files."
            )
            raise RequestError(Outcome.STORAGE_QUOTA, message)

    async def _tick(self) -> None:
        while True:
            began_at = time.monotonic()
            await asyncio.sleep(TICK_S)
            seconds = time.monotonic() - began_at
            self._gateway.core.raise_if_broken()
            self._pressure = self._shared.feeds.tick(seconds)
            for run in self._runs.values():
                # The time that a batch waits for its turn says nothing of its rate.
                if run.rate.has_begun:
                    run.rate.tick(seconds, ESTIMATE_MEMORY_S)
            stored, limit = self._stored_bytes(), self.settings.max_tenant_bytes
            self._shared.full_tenants.clear()
            self._shared.full_tenants.update(name for name in stored if stored[name] > limit)

    async def _sweep(self) -> None:
        while True:
            try:
                await self.catalog.remove_expired()
                self._sweep_error = None
            except StorageError as error:
                if not self._sweep_error:
                    logger.error("Expired batch files cannot be removed: %r", error.__cause__)
                self._sweep_error = error.message
            await asyncio.sleep(SWEEP_EVERY_S)


def _progress(run: Run) -> Progress:
    batch, tally, rate = run.batch, run.journal.tally, run.rate.per_s
    lines_left = batch.total - tally.completed - tally.failed
    eta_s = round(lines_left / rate, 1) if rate > 0.0001 else None
    expires_in_s = max(round(batch.expires_at - time.time(), 1), 0.0)
    return Progress(
        id=batch.id,
        tenant=batch.tenant,
        status=batch.status,
        total=batch.total,
        completed=tally.completed,
        failed=tally.failed,
        lines_per_s=round(rate, 3),
        eta_s=eta_s,
        expires_in_s=expires_in_s,
        late=run.rate.observed_s > 0 and lines_left > rate * expires_in_s,
        error=run.obstacle.message if run.obstacle else None,
    )
