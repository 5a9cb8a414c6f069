"""Keeps usage and the request log on disk, without ever making the manager's loop wait."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from ewsjf_ray.config import Settings
from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.queue_manager.stats.record import Record
from ewsjf_ray.queue_manager.stats.request_log import append_to_log
from ewsjf_ray.queue_manager.stats.usage import UsageCounter, write_segment
from ewsjf_ray.queue_manager.stats.usage_report import UsageQuery, UsageReport, usage_report

logger = logging.getLogger("ray.serve")

STORE_EVERY_S = 2.0
"""What a kill can lose."""
MOST_UNLOGGED = 100_000
"""While the log's disk is slow. Past this the oldest are left out."""
USAGE, REQUEST_LOG = "Usage", "The request log"


class Ledger:
    def __init__(self, settings: Settings) -> None:
        self.log_settings = settings.access.request_log
        self._state_dir = settings.state_dir
        self._usage = UsageCounter()
        self._unlogged: deque[Record] = deque(maxlen=MOST_UNLOGGED)
        self._errors: dict[str, str] = {}
        # One writer, so that an older copy of a file can never overtake a newer one.
        self._writer = ThreadPoolExecutor(1, "ewsjf-ledger")
        self._reader = ThreadPoolExecutor(1, "ewsjf-usage")

    @property
    def errors(self) -> list[str]:
        errors = list(self._errors.values())
        if lost := self._usage.lost_requests:
            errors.append(f"The usage of {lost} requests is lost, as it could not be stored.")
        return errors

    def add(self, record: Record) -> None:
        self._usage.add(record)
        if self.log_settings.path:
            self._unlogged.append(record)

    async def run(self) -> None:
        while True:
            await asyncio.sleep(STORE_EVERY_S)
            await self.store()

    async def store(self) -> None:
        await self._store_usage()
        if self._unlogged:
            records = list(self._unlogged)
            self._unlogged.clear()
            await self._write(
                REQUEST_LOG, append_to_log, self.log_settings, self._state_dir, records
            )
        elif not self.log_settings.path:
            self._errors.pop(REQUEST_LOG, None)

    async def flush(self) -> None:
        """Returns once all is written, also what `run` had begun before it was cancelled."""
        await self.store()
        await asyncio.wrap_future(self._writer.submit(lambda: None))

    async def usage(self, query: UsageQuery) -> UsageReport:
        """Stores it first, so that not even a kill takes back what has been reported."""
        await self._store_usage()
        unstored = {segment.name: segment.content for segment in self._usage.unstored()}
        try:
            return await asyncio.get_running_loop().run_in_executor(
                self._reader, usage_report, self._state_dir, unstored, query
            )
        except OSError as error:
            message = f"Usage cannot be read from state_dir: {error.strerror or error}."
            raise RequestError(Outcome.STATE_UNWRITABLE, message) from None

    async def _store_usage(self) -> None:
        for segment in self._usage.unstored():
            if not await self._write(USAGE, write_segment, self._state_dir, segment):
                return
            self._usage.stored(segment)

    async def _write(self, what: str, write: Callable[..., None], *args: Any) -> bool:
        try:
            # Shielded, so that a stop does not drop a write that has not begun.
            await asyncio.shield(asyncio.wrap_future(self._writer.submit(write, *args)))
        except Exception as error:  # Each of fsspec's file systems has errors of its own.
            message = f"{what} cannot be written: {error}"
            if what not in self._errors:
                logger.error(message)
            self._errors[what] = message
            return False
        self._errors.pop(what, None)
        return True
