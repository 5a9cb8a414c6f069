"""Keeps the batch worker running, as a child of the manager.

The worker starts when it is first needed, so an application without batches pays nothing. It runs
beside the manager because only that node is sure to reach `state_dir`.
"""

import asyncio
import logging
import os
import sys
from asyncio.subprocess import PIPE, Process
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import msgspec

from ewsjf_ray.config import Settings
from ewsjf_ray.protocol.batches import FOLDER, LOCK, MAX_LINE_BYTES, STOP_S, Orders, Report
from ewsjf_ray.protocol.messages import Address
from ewsjf_ray.protocol.outcomes import Outcome, RequestError
from ewsjf_ray.queue_manager.model import Model
from ewsjf_ray.state_dir import Folder

if TYPE_CHECKING:
    from ewsjf_ray.queue_manager.manager import Manager

logger = logging.getLogger("ray.serve")

NICENESS = 10
"""Added to the manager's, so that the worker yields a busy core to those that serve callers."""
START_PATIENCE_S = 45.0
"""How long a caller waits for the worker."""
SILENCE_S = 120.0
"""A worker that reports nothing for this long is replaced."""
RESTART_PAUSE_S = 1.0
MAX_RESTART_PAUSE_S = 30.0
LISTED = 50


async def worker_address(manager: "Manager") -> Address:
    """The call with which a Router finds the worker."""
    return manager.address._replace(port=await manager.batches.port())


class BatchWorker:
    def __init__(self, models: Mapping[str, Model], settings: Settings) -> None:
        self.process: Process | None = None
        self._models = models
        self._settings = settings
        self._report = Report()
        self._is_wanted = False
        self._keeping: asyncio.Task[None] | None = None

    def start(self, manager: Address, has_routers: Callable[[], bool]) -> None:
        self._manager = manager
        self._keeping = asyncio.create_task(self._keep(has_routers))

    async def stop(self) -> None:
        if keeping := self._keeping:
            self._keeping = None
            keeping.cancel()
            await asyncio.wait([keeping])

    def reconfigure(self, settings: Settings) -> None:
        if settings != self._settings:
            self._settings = settings
            self._send_orders()

    async def port(self) -> int:
        """Starts the worker if need be, and waits until it answers calls."""
        self._is_wanted = True
        with suppress(TimeoutError):
            async with asyncio.timeout(START_PATIENCE_S):
                while self._keeping and not (self._report.port or self._report.refusal):
                    await asyncio.sleep(0.05)
        report = self._report
        if report.port:
            return report.port
        message = report.error or "The batch worker is starting."
        raise RequestError(report.refusal or Outcome.NO_BATCH_WORKER, message, retry_after=5)

    def status(self, tenant: str | None = None) -> dict[str, Any]:
        """One tenant's part, or with None all of it."""
        report = self._report
        batches = [each for each in report.batches if tenant in (None, each.tenant)]
        stored = report.stored_bytes
        return {
            "active": len(batches),
            "late": sum(batch.late for batch in batches),
            "lines_left": sum(batch.total - batch.completed - batch.failed for batch in batches),
            "stored_bytes": sum(stored.values()) if tenant is None else stored.get(tenant, 0),
            "error": report.error,
            "list": msgspec.to_builtins(batches[:LISTED]),
        }

    async def _keep(self, has_routers: Callable[[], bool]) -> None:
        # The first Router brings `user_config`, which may turn batches off or limit a tenant.
        while not has_routers():
            await asyncio.sleep(0.1)
        if await asyncio.to_thread(self._has_stored_anything):
            self._is_wanted = True
        pause_s = RESTART_PAUSE_S
        while True:
            while not (self._is_wanted and self._settings.batches.enabled):
                await asyncio.sleep(0.1)
            try:
                await self._run_worker()
            except Exception as error:  # No fault of the worker's may cost the manager.
                logger.error("The batch worker is replaced, after %r.", error)
            last = self._report
            if not self._settings.batches.enabled:
                self._take(Report())
                continue
            # Its batches stay in the status, and keep their engines, until its successor reports.
            cause = last.error if last.refusal else "The batch worker ended, and is starting again."
            self._take(msgspec.structs.replace(last, port=None, error=cause))
            logger.warning("%s", cause)
            pause_s = RESTART_PAUSE_S if last.port else min(2 * pause_s, MAX_RESTART_PAUSE_S)
            await asyncio.sleep(pause_s)

    def _has_stored_anything(self) -> bool:
        state_dir = self._settings.state_dir
        try:
            folders = set(Folder(state_dir, FOLDER).names()) - {LOCK}
            return any(Folder(state_dir, FOLDER, name).names() for name in folders)
        except NotADirectoryError:
            return False
        except Exception as error:  # Each object store's client has errors of its own.
            logger.warning("state_dir could not be searched for batches: %r", error)
            return True

    async def _run_worker(self) -> None:
        """Returns when the worker has ended."""
        process = self.process = await asyncio.create_subprocess_exec(
            sys.executable,
            "-m",
            "ewsjf_ray.batches.worker",
            stdin=PIPE,
            stdout=PIPE,
            limit=MAX_LINE_BYTES,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        )
        assert process.stdin and process.stdout
        try:
            with suppress(OSError):
                niceness = os.getpriority(os.PRIO_PROCESS, 0) + NICENESS
                os.setpriority(os.PRIO_PROCESS, process.pid, niceness)
            self._send_orders()
            while self._settings.batches.enabled:
                async with asyncio.timeout(SILENCE_S):
                    line = await process.stdout.readline()
                if not line:
                    break
                self._take(msgspec.json.decode(line, type=Report))
        finally:
            self.process = None
            process.stdin.close()
            try:
                await asyncio.wait_for(process.communicate(), STOP_S + 1)
            except TimeoutError:
                with suppress(ProcessLookupError):
                    process.kill()
            if not self._keeping:
                self._take(Report())

    def _send_orders(self) -> None:
        if self.process and self.process.stdin and not self.process.stdin.is_closing():
            orders = Orders(self._manager, self._settings.model_dump(mode="json"))
            self.process.stdin.write(msgspec.json.encode(orders) + b"\n")

    def _take(self, report: Report) -> None:
        self._report = report
        for name, model in self._models.items():
            model.pool.batch_pressure = report.pressure.get(name, 0.0)
