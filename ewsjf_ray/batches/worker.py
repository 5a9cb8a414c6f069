"""The batch worker: the one process that stores files and runs batches.

The queue manager starts it (`queue_manager/batches.py`), sends `Orders` to its standard input,
and reads a `Report` from its standard output. When that input closes, as it does however the
manager ends, the worker stores what it has and exits.
"""

import asyncio
import logging
import os
import signal
import sys
from collections.abc import Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, BinaryIO

import msgspec
import uvloop

from ewsjf_ray.batches.catalog import Catalog
from ewsjf_ray.batches.gateway import Gateway
from ewsjf_ray.batches.lock import FolderLock, Lease, lock_for
from ewsjf_ray.batches.server import Server
from ewsjf_ray.batches.service import Service
from ewsjf_ray.batches.storage import Storage, StorageError
from ewsjf_ray.config import load_settings
from ewsjf_ray.protocol.batches import MAX_LINE_BYTES, REPORT_EVERY_S, STOP_S, Orders, Report

logger = logging.getLogger("ray.serve")

THREADS = 16
"""For `state_dir`. They mostly wait, so there are more than cores."""


class Worker:
    def __init__(self, orders: Orders, reports: BinaryIO) -> None:
        self._manager = orders.manager
        self._gateway = Gateway(load_settings(orders.settings), orders.manager)
        self._reports = reports
        self._tasks: set[asyncio.Task[None]] = set()
        self._ending = asyncio.Event()
        self._lock: FolderLock | Lease | None = None
        self._service: Service | None = None
        self._port: int | None = None
        self._waits_for: str | None = None

    async def run(self, orders: asyncio.StreamReader) -> None:
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, self._ending.set)
        for work in (self._start(), self._follow(orders), self._keep_reporting()):
            self._spawn(work)
        await self._ending.wait()
        with suppress(TimeoutError):
            async with asyncio.timeout(STOP_S):
                if self._service:
                    await self._service.checkpoint()
                for task in self._tasks:
                    task.cancel()
                if self._lock:
                    await self._lock.release()

    async def _start(self) -> None:
        await self._gateway.core.start()
        try:
            storage = await asyncio.to_thread(Storage, self._gateway.settings.state_dir)
            lock = lock_for(storage)
            self._waits_for = "The batch worker waits for an earlier one to leave state_dir."
            await lock.acquire()
            self._lock, self._waits_for = lock, None
            self._spawn(self._hold(lock))
            service = Service(Catalog(storage), self._gateway, self._spawn)
            await service.start()
        except StorageError as error:
            logger.error("%s (%r)", error, error.__cause__)
            self._send(Report(error=error.message, refusal=error.outcome))
            return self._ending.set()
        self._service = service
        self._port = await Server(service, self._manager.key).listen(self._manager.host)
        self._report()

    async def _hold(self, lock: FolderLock | Lease) -> None:
        await lock.hold()
        logger.error("The batch worker has lost its lease on state_dir, and stops.")
        os._exit(1)

    async def _follow(self, orders: asyncio.StreamReader) -> None:
        async for line in orders:
            self._gateway.reconfigure(load_settings(_decode(line).settings))
        self._ending.set()

    async def _keep_reporting(self) -> None:
        while True:
            await asyncio.sleep(REPORT_EVERY_S)
            self._report()

    def _report(self) -> None:
        if self._service and self._port:
            self._send(self._service.report(self._port))
        elif not self._ending.is_set():
            self._send(Report(error=self._waits_for))

    def _send(self, report: Report) -> None:
        with suppress(BrokenPipeError):  # The manager is gone, which `_follow` sees too.
            self._reports.write(msgspec.json.encode(report) + b"\n")
            self._reports.flush()

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._task_ended)
        return task

    def _task_ended(self, task: asyncio.Task[None]) -> None:
        """After an unforeseen error, a new worker starts afresh from what is stored."""
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            logger.error("The batch worker failed.", exc_info=error)
            self._ending.set()


def _decode(line: bytes) -> Orders:
    return msgspec.json.decode(line, type=Orders)


async def _main(reports: BinaryIO) -> None:
    loop = asyncio.get_running_loop()
    loop.set_default_executor(ThreadPoolExecutor(THREADS, "storage"))
    orders = asyncio.StreamReader(MAX_LINE_BYTES)
    await loop.connect_read_pipe(lambda: asyncio.StreamReaderProtocol(orders), sys.stdin)
    if first := await orders.readline():
        await Worker(_decode(first), reports).run(orders)
    # No thread is waited for. What one leaves half written is no worse than after a kill.
    os._exit(0)


def main() -> None:
    # Whatever a library prints goes to the log, and not among the reports.
    reports = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    logging.basicConfig(format="%(levelname)s %(asctime)s batch worker: %(message)s")
    uvloop.run(_main(reports))


if __name__ == "__main__":
    main()
