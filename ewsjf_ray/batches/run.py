"""The life of one batch: check its file, send its lines, and publish the results.

Every step can be made again. A worker that takes over starts at the top, and skips the lines
that the journal has.
"""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

from msgspec.structs import replace

from ewsjf_ray.batches import lines, results
from ewsjf_ray.batches.catalog import Catalog, content_path
from ewsjf_ray.batches.feed import Place
from ewsjf_ray.batches.feeds import Feeds
from ewsjf_ray.batches.gateway import Gateway
from ewsjf_ray.batches.journal import Journal
from ewsjf_ray.batches.pace import Rate
from ewsjf_ray.batches.plan import Plan, make_plan
from ewsjf_ray.batches.records import Batch, Fault, File, Status, Tally, new_id
from ewsjf_ray.batches.results import Result
from ewsjf_ray.batches.storage import Missing, StorageError
from ewsjf_ray.config import MIB
from ewsjf_ray.config.batches import MAX_FILE_BYTES
from ewsjf_ray.protocol.outcomes import Outcome, RequestError

logger = logging.getLogger("ray.serve")

CHECKPOINT_EVERY_S = 1.0
CHECKPOINT_BYTES = 4 * MIB
"""Results are stored early at this size, and no line is sent while twice as much is unsaved."""
MAX_RETRY_PAUSE_S = 30.0
INPUT_LOST = Fault("input_lost", "The input file has been removed or changed in state_dir.")
_NOT_RUN = {
    "cancelled": "The batch was cancelled before this request finished.",
    "expired": "The batch's completion window ended before this request finished.",
}
T = TypeVar("T")


@dataclass(frozen=True)
class Shared:
    """What the runs of one worker share."""

    catalog: Catalog
    gateway: Gateway
    feeds: Feeds
    checking: asyncio.Lock = field(default_factory=asyncio.Lock)
    publishing: asyncio.Lock = field(default_factory=asyncio.Lock)
    """One batch at a time makes each of these steps, which bounds their threads and memory."""
    full_tenants: set[str] = field(default_factory=set)
    """Those that store more than they may."""


class Run:
    def __init__(self, batch: Batch, shared: Shared) -> None:
        self.batch = batch
        self.journal = Journal(shared.catalog.storage, batch.id)
        self.rate = Rate()
        self.storage_error: StorageError | None = None
        self._shared = shared
        self._storage = shared.catalog.storage
        self._input = content_path(batch.input_file_id)
        self._unsaved: list[Result] = []
        self._unsaved_bytes = 0
        self._faults: list[Fault] = []
        self._writing = asyncio.Lock()
        self._wake = asyncio.Event()

    async def run(self) -> None:
        plan = await self._patiently(self._check)
        self._faults += plan.faults
        if not self._faults:
            await self._patiently(partial(self._advance, "validating", "in_progress", plan.total))
            await self._send_lines(plan)
        await self._patiently(self.checkpoint)
        await self._patiently(self._publish)
        await self._patiently(self._clean_up)

    async def cancel(self) -> None:
        async with self._writing:
            if self.batch.can_be_cancelled:
                await self._save(self.batch.reaching("cancelling"))
        self._wake.set()

    async def checkpoint(self) -> None:
        async with self._writing:
            if saving := self._unsaved.copy():
                await asyncio.to_thread(self.journal.append, saving)
                del self._unsaved[: len(saving)]
                self._unsaved_bytes -= sum(len(result.row) for result in saving)

    @property
    def obstacle(self) -> RequestError | None:
        """What keeps the batch from going on, until someone mends it."""
        if self.batch.tenant in self._shared.full_tenants and self.batch.status == "in_progress":
            message = "The batch waits, as its tenant stores all that it may. Delete some files."
            return RequestError(Outcome.STORAGE_QUOTA, message)
        return self.storage_error

    # What a feed needs

    @property
    def takes_results(self) -> bool:
        return not (self.obstacle or self._faults) and self._unsaved_bytes < 2 * CHECKPOINT_BYTES

    async def read(self, places: list[Place]) -> list[bytes]:
        starts, stops = [place.start for place in places], [place.stop for place in places]
        try:
            return await asyncio.to_thread(self._storage.ranges, self._input, starts, stops)
        except Missing:
            self.input_is_damaged()
            raise
        except StorageError as error:
            self._note(error)
            raise

    def add(self, result: Result) -> None:
        self._unsaved.append(result)
        self._unsaved_bytes += len(result.row)
        self.rate.count()
        is_last = len(self.journal.finished) + len(self._unsaved) >= self.batch.total
        if is_last or (self._unsaved_bytes >= CHECKPOINT_BYTES and not self.storage_error):
            self._wake.set()

    def input_is_damaged(self) -> None:
        self._faults = [INPUT_LOST]
        self._wake.set()

    # The steps

    async def _check(self) -> Plan:
        gateway, settings = self._shared.gateway, self._shared.gateway.settings
        limit = min(settings.limits.max_body_bytes, settings.batches.max_open_bytes)
        if self.batch.total:  # It has passed once, and a limit lowered since must not fail it.
            limit = MAX_FILE_BYTES
        chunks = self._storage.chunks(self._input)
        async with self._shared.checking:
            try:
                plan = await asyncio.to_thread(
                    make_plan, chunks, limit, gateway.model_of, self.journal.finished
                )
            except Missing:
                return Plan(faults=[INPUT_LOST])
        has_changed = self.batch.total not in (0, plan.total)
        return Plan(faults=[INPUT_LOST]) if has_changed else plan

    async def _advance(self, before: Status, after: Status, total: int) -> None:
        """A batch that is being cancelled keeps that status."""
        async with self._writing:
            batch = self.batch.reaching(after) if self.batch.status == before else self.batch
            if (batch := replace(batch, total=total)) != self.batch:
                await self._save(batch)

    @property
    def _goes_on(self) -> bool:
        return (
            len(self.journal.finished) < self.batch.total
            and self.batch.status != "cancelling"
            and time.time() < self.batch.expires_at
            and not self._faults
        )

    async def _send_lines(self, plan: Plan) -> None:
        if not self._goes_on:
            return
        self._shared.feeds.add(self, plan.places)
        try:
            while self._goes_on:
                with suppress(TimeoutError):
                    async with asyncio.timeout(CHECKPOINT_EVERY_S):
                        await self._wake.wait()
                self._wake.clear()
                try:
                    await self.checkpoint()
                except StorageError as error:
                    self._note(error)
                else:
                    self.storage_error = None
        finally:
            self._shared.feeds.remove(self)

    async def _publish(self) -> None:
        await self._advance("in_progress", "finalizing", self.batch.total)
        async with self._shared.publishing, self._writing:
            result_ids = self.batch.result_ids or (new_id("file-"), new_id("file-"))
            if not self.batch.result_ids:
                await self._save(replace(self.batch, result_ids=result_ids))
            ending, tally = self._ending(), Tally()
            succeeded = (result for result in self.journal.read() if result.tally.completed)
            await self._write_results(result_ids[0], "output", succeeded, tally)
            await self._write_results(result_ids[1], "error", self._failures(ending), tally)
            await self._save(self.batch.reaching(ending, tally=tally, faults=self._faults))

    def _ending(self) -> Status:
        if self.batch.status == "cancelling":
            return "cancelled"
        if self._faults:
            return "failed"
        return "completed" if len(self.journal.finished) >= self.batch.total else "expired"

    def _failures(self, ending: Status) -> Iterator[Result]:
        """The lines that failed, and then an error for each line that never finished."""
        if self.journal.tally.failed:
            yield from (result for result in self.journal.read() if result.tally.failed)
        if ending not in _NOT_RUN or self._faults:
            return
        with suppress(Missing, lines.BadLine):
            for raw in lines.split(self._storage.chunks(self._input), MAX_FILE_BYTES):
                if raw.number not in self.journal.finished:
                    yield results.unanswered(
                        results.result_id(self.batch.id, raw.number),
                        lines.parse(raw.text or b"").custom_id,
                        code=f"batch_{ending}",
                        message=_NOT_RUN[ending],
                    )

    async def _write_results(
        self, file_id: str, kind: str, rows: Iterator[Result], tally: Tally
    ) -> None:
        """Stores a file if there are any rows, and adds them to `tally`."""

        def counted() -> Iterator[bytes]:
            for result in rows:
                tally.add(result.tally)
                yield result.row + b"\n"

        size = await asyncio.to_thread(self._storage.write, content_path(file_id), counted())
        if not size:
            return await self._shared.catalog.drop_unused_content(file_id)
        now = int(time.time())
        file = File(
            id=file_id,
            tenant=self.batch.tenant,
            filename=f"{self.batch.id}_{kind}.jsonl",
            purpose="batch_output",
            bytes=size,
            created_at=now,
            expires_at=now + self.batch.keep_output_s,
        )
        await self._shared.catalog.save_file(file)

    async def _clean_up(self) -> None:
        await asyncio.to_thread(self.journal.remove)
        await self._shared.catalog.drop_unused_content(self.batch.input_file_id)

    async def _save(self, batch: Batch) -> None:
        await self._shared.catalog.save_batch(batch)
        self.batch = batch

    async def _patiently(self, step: Callable[[], Awaitable[T]]) -> T:
        """Makes a step until `state_dir` lets it succeed."""
        pause_s = CHECKPOINT_EVERY_S
        while True:
            try:
                outcome = await step()
            except StorageError as error:
                self._note(error)
                await asyncio.sleep(pause_s)
                pause_s = min(1.5 * pause_s, MAX_RETRY_PAUSE_S)
            else:
                self.storage_error = None
                return outcome

    def _note(self, error: StorageError) -> None:
        if not self.storage_error:
            logger.error("Batch %s waits. %s (%r)", self.batch.id, error, error.__cause__)
        self.storage_error = error
